"""Text as LaTeX that needs no package."""

import unicodedata

_TEXT = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # or it would be an option of the line break before it
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}
_COMMANDS = """
    αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa ϰkappa λlambda μmu µmu νnu
    ξxi πpi ϖvarpi ρrho ϱvarrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega
    ΓGamma ΔDelta ∆Delta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega
    ≤le ≦le ⩽le ≥ge ≧ge ⩾ge ≠ne ≈approx ≃simeq ≅cong ≡equiv ∼sim ∝propto ≪ll ≫gg ≺prec ≻succ ±pm ∓mp ×times ÷div
    ·cdot ⋅cdot ∙bullet ∘circ ∗ast ⊕oplus ⊗otimes √surd ∞infty ∂partial ∇nabla ∑sum ∏prod ∫int ∈in ∉notin ∋ni
    ⊂subset ⊃supset ⊆subseteq ⊇supseteq ∩cap ∪cup ∖setminus ∅emptyset ∀forall ∃exists ¬neg ∧wedge ∨vee ⊥perp
    ∥parallel ∣mid ∠angle ℓell →rightarrow ←leftarrow ↔leftrightarrow ↑uparrow ↓downarrow ↦mapsto ⇒Rightarrow
    ⇐Leftarrow ⇔Leftrightarrow ⟨langle ⟩rangle ⌊lfloor ⌋rfloor ⌈lceil ⌉rceil ⋯cdots
"""
_MATH = {
    **{word[0]: "\\" + word[1:] for word in _COMMANDS.split()},
    **{sign: rf"\mathrm{{{latin}}}" for sign, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX")},
    **{sign: "^" + plain for sign, plain in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ⁿ", "0123456789+-n")},
    **{sign: "_" + plain for sign, plain in zip("₀₁₂₃₄₅₆₇₈₉₊₋", "0123456789+-")},
    "ο": "o",
    "−": "-",
    "∕": "/",
    "′": "'",
    "″": "''",
    "°": r"^\circ",
    "≮": r"\not<",
    "≯": r"\not>",
}
_ACCENTS = {"\N{COMBINING ACUTE ACCENT}": "acute", "\N{COMBINING DIAERESIS}": "ddot"}


def latex(text: str) -> str:
    return "".join(map(_sign, unicodedata.normalize("NFC", text)))


def _sign(sign: str) -> str:
    if sign in _TEXT:
        return _TEXT[sign]
    if sign in _MATH:
        return f"${_MATH[sign]}$"
    base, *marks = list(unicodedata.normalize("NFD", sign))
    if base in _MATH:  # a Greek letter with accents, or a relation that is struck out
        math = _MATH[base]
        for mark in marks:
            struck = mark == "\N{COMBINING LONG SOLIDUS OVERLAY}"
            math = rf"\not{math}" if struck else rf"\{_ACCENTS[mark]}{{{math}}}" if mark in _ACCENTS else math
        return f"${math}$"
    if unicodedata.name(sign, "").startswith("VULGAR FRACTION"):
        top, bottom = unicodedata.normalize("NFKD", sign).split("\N{FRACTION SLASH}")
        return rf"$\frac{{{top}}}{{{bottom}}}$"
    return sign
