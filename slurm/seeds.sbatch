#!/bin/bash
# Runs one seed in each task of an array, into output/seed_N:  sbatch slurm/seeds.sbatch run/demo.toml
#SBATCH --job-name=pmsim
#SBATCH --array=1-10
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=16
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=USR1@300

# Load your site's MPI here, and activate the environment that has pmsim.
# MPICH needs --mpi=pmi2 and Open MPI needs --mpi=pmix; SLURM_MPI_TYPE sets either.

# pmsim leaves these files if it gives up waiting for a lost host, or obeys a file named `stop`.
export PMSIM_STALLED="$PWD/.pmsim-stalled-$SLURM_JOB_ID"
export PMSIM_STOPPED="$PWD/.pmsim-stopped-$SLURM_JOB_ID"

# --wait ends the job if one rank dies, without killing ranks that are stopping cleanly.
srun --kill-on-bad-exit=0 --wait=5 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    pmsim run "$@" --resume --set "initial.seed=$SLURM_ARRAY_TASK_ID" \
    --set "output.directory=output/seed_$SLURM_ARRAY_TASK_ID"
status=$?
if [[ -e $PMSIM_STALLED ]]; then
    rm -f "$PMSIM_STALLED"
    status=75
fi
if [[ -e $PMSIM_STOPPED ]]; then
    rm -f "$PMSIM_STOPPED"
    exit "$status"
fi

# Only a clean stop or a stall (75) is requeued, so a real failure never loops.
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < 100)); then
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit "$status"
