#!/bin/bash
# Runs on CPU nodes until finished:  sbatch slurm/cpu.sbatch run/box-1024.toml
#SBATCH --job-name=pmsim
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=4
#SBATCH --time=12:00:00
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
    pmsim run "$@" --resume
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
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
