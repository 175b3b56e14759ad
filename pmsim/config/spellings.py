"""How other codes and published tables spell cosmological parameters."""

import re

_SYMBOLS = str.maketrans(
    {"ω": "omega", "σ": "sigma", "ν": "nu", "α": "alpha", "λ": "lambda", "τ": "tau", "∑": "sum"}
    | {"₀": "0", "¹": "1", "⁰": "0", "²": "2", "₈": "8"}
)
_WITHOUT_A_KEY = {  # by a pattern for the bare title, what such a quantity is
    r"n(?:eff|ur|nu|rel)|deltaneff|nnu": "sets N_eff, the number of relativistic species, which "
    "pmsim lacks. Only a table of P(k) can carry its effect",
    r"nncdm|nummassiveneutrinos": "counts the massive neutrinos, of which pmsim knows only the "
    "summed mass",
    r"a(?:sn|agn)\d|asn|aagn": "describes feedback, and pmsim has no gas",
    r"tau(?:reio)?|zre(?:io)?|tcmb|yhe|(?:100)?theta\w*": "describes the CMB, which pmsim lacks",
    r"sigma8(?:cb|cold|bc)": "is σ8 without the neutrinos, where sigma8 is that of all matter",
    r"s8|sigma12": "is an amplitude for which pmsim has no key. Convert it to sigma8",
    r"(?:109|1e9)as|as(?:109|1e9)|(?:log|lg)(?:10)?(?:1010|1e10)?as?": "is a form of A_s for which "
    "pmsim has no key. Convert it to A_s or ln_1e10_A_s",
    r"om(?:ega)?(?:l|lambda|de|fld|r|rad|g|gamma)0?|ol|ode0?": "is a density that pmsim works out "
    "from the others, or lacks",
    r"om(?:ega)?(?:c|cdm|dm)0?": "is Ω_cdm, for which pmsim has no key. Use omega_cdm_h2 for "
    "Ω_cdm·h², or add the baryons and use omega_m",
    r"om(?:ega)?m?h2": "is Ω_m·h², for which pmsim has no key. Divide it by h², and use omega_m",
    r"om(?:ega)?(?:nu|ncdm)(?:0|h2)?": "is the neutrinos' density. Use m_nu, which is 93.14 eV "
    "times Ω_ν·h²",
}


def bare(title: str) -> str:
    """A title without capitals, Greek letters, LaTeX, underscores and brackets."""
    title = title.replace("Σ", "∑").lower().translate(_SYMBOLS)
    return re.sub(r"\\(?:mathrm|rm|text|,)|[\s_\\${}^*·()\[\],]", "", title)


def without_a_key(title: str) -> str | None:
    """Words to follow a title, which say that pmsim has no key for this known quantity."""
    for pattern, words in _WITHOUT_A_KEY.items():
        if re.fullmatch(pattern, bare(title)):
            return words
    return None
