"""The organs that structures' names stand for, by their names in TG-263."""

import re
import unicodedata
from difflib import SequenceMatcher
from functools import lru_cache
from typing import NamedTuple

# Other spellings of the very same organ. Letter case, accents, spaces and separators do not count.
SINGLE = {
    "Body": "external, outer contour, body contour, external contour, patient, patient outline",
    "SpinalCord": "cord, myelon, myelum, spinal chord, sp cord, rückenmark, ruggenmerg, moelle, "
    "moelle épinière, medulla spinalis, médula espinal, midollo, midollo spinale",
    "SpinalCanal": "canal spinal, vertebral canal, spinalkanal, canal médullaire",
    "CaudaEquina": "cauda",
    "Brain": "whole brain, gehirn, cerveau",
    "Brainstem": "b stem, br stem, hirnstamm, hersenstam, tronc cérébral",
    "OpticChiasm": "chiasm, chiasma, optic chiasma, chiasma opticum, chiasm opt",
    "Pituitary": "pituitary gland, hypophysis, hypophyse",
    "Bone_Mandible": "mandible, mandibula, mandibule, unterkiefer",
    "Cavity_Oral": "oral cavity, mundhöhle, cavité buccale",
    "Lips": "lippen",
    "Larynx": "kehlkopf",
    "VocalCords": "vocal cord",
    "Musc_Constrict": "constrictors, pharyngeal constrictor, pharyngeal constrictors, pharynx const",
    "Glnd_Thyroid": "thyroid, thyroid gland, schilddrüse",
    "Esophagus": "oesophagus, ösophagus, oesophage, esófago, speiseröhre, slokdarm",
    "Trachea": "trachée",
    "Bronchus_Prox": "proximal bronchial tree, proximal bronchus, pbt",
    "Chestwall": "",
    "GreatVes": "great vessels",
    "A_Aorta": "aorta",
    "A_LAD": "lad, lad artery, left anterior descending",
    "Pericardium": "",
    "Heart": "whole heart, herz, coeur, corazón, cuore",
    "Liver": "leber, foie, hígado",
    "Gallbladder": "",
    "Stomach": "magen, estomac",
    "Duodenum": "",
    "Pancreas": "",
    "Spleen": "milz",
    "Bowel": "bowels, intestine, darm",
    "Bowel_Small": "small bowel, small intestine, dünndarm",
    "Bowel_Large": "large bowel, large intestine",
    "Spc_Bowel": "bowel bag, bag bowel, bowel space",
    "Colon": "",
    "Colon_Sigmoid": "sigmoid, sigmoid colon",
    "Rectum": "rektum, recto",
    "Canal_Anal": "anal canal",
    "Bladder": "urinary bladder, blase, harnblase, vessie, vejiga",
    "Urethra": "",
    "SeminalVes": "seminal vesicles, seminal vesicle",
    "PenileBulb": "bulb penile",
    # Both sides together.
    "Lungs": "both lungs, lung both, total lung, total lungs, lung total, lungs total, bilateral lungs, "
    "bilat lung, lung bilat, both lung, whole lung, combined lungs, lungen, poumons",
    "Kidneys": "both kidneys, total kidney, kidney total, kidneys total, nieren, reins",
    "Parotids": "both parotids, parotid glands",
}
PAIRED = {
    "Lung": "lungs, lunge, poumon, pulmón",
    "Kidney": "kidneys, niere, rein",
    "Parotid": "parotids, parotid gland, glnd parotid, parotis, parotide, parótida",
    "Glnd_Submand": "submandibular, submandibular gland, submand, submandibularis, smg",
    "Glnd_Lacrimal": "lacrimal, lacrimal gland",
    "Eye": "globe, eyeball, auge, oeil",
    "Lens": "eye lens, linse, cristallin",
    "OpticNrv": "optic nerve, opt nerve, opt nrv, optic n, n opticus, opticus, sehnerv, nerf optique",
    "Cochlea": "",
    "Hippocampus": "",
    "Lobe_Temporal": "temporal lobe",
    "Glnd_Adrenal": "adrenal, adrenal gland",
    "Ureter": "",
    "Humerus": "",
    "BrachialPlex": "brachial plexus, plexus brachialis",
    "Breast": "",
    "Femur_Head": "femoral head, fem head, head of femur, head femur, hüftkopf, tête fémorale",
}
SIDES = {"L": "l lt left li links gauche sx izq", "R": "r rt right re rechts droit droite dx"}
# Not the same, but one is often contoured in the other's place.
KINDRED = (
    {"SpinalCord", "SpinalCanal"},
    {"Bowel", "Bowel_Small", "Spc_Bowel"},
    {"Bowel_Large", "Colon"},
    {"Heart", "Pericardium"},
    {"Lung", "Lungs"},
    {"Kidney", "Kidneys"},
    {"Parotid", "Parotids"},
)
# Too vague to match by, but likely that organ.
HINTS = {
    "SpinalCord": "sc, s cord, spinal, medulla, médula, thecal sac",
    "SpinalCanal": "canal",
    "Brainstem": "bs, stem",
    "OpticChiasm": "oc",
    "OpticNrv": "on, lon, ron, optic",
    "Eye": "orbit",
    "Cochlea": "inner ear",
    "Bone_Mandible": "jaw",
    "Cavity_Oral": "mouth",
    "BrachialPlex": "bp",
    "Bowel_Small": "sb",
    "Rectum": "anorectum, rectal wall",
    "SeminalVes": "sv",
    "Femur_Head": "fh, lfh, rfh, femur",
}
TARGET = r"[pcgi]tv"
# Such as "Lung lesion" and "Bladder_PTV", but not "Lungs-GTV" or "Lungs_sub_GTV".
_TARGET_NAME = (
    rf"^[\W_z]*{TARGET}|(?<!-)(?<!sub|not|exc|xcl|nus)[_ ]{TARGET}|target|tumou?r|boost|lesion|nodule|metasta"
    r"|(?<![a-z])(mets?|bed|mass)(?![a-z])"
)
# A PRV or another margin, a part, or an aid to optimisation. TG-263 once wrote a PRV as SpinalCord_05.
_MADE = (
    rf"prv|[+~]|[0-9] ?[cm]m|_0[0-9]\b|\B{TARGET}|[\W_]{TARGET}|avoid|block|buffer|margin|shell|minus"
    r"|(?<![a-z])(not|sub|excl?|exp|ring|opti?|eval)(?![a-z])"
)
ALIKE = 0.82  # of two names' letters: a slip or two in typing
SHORTEST = 3  # letters of an abbreviation


class Organ(NamedTuple):
    name: str
    side: str = ""


def _plain(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name.casefold().replace("œ", "oe"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _squeezed(name: str) -> str:
    return re.sub(r"[\s_.,()-]", "", _plain(name))


def _spellings(table: dict[str, str]) -> dict[str, str]:
    return {
        _squeezed(each): name for name, others in table.items() for each in (name, *others.split(",")) if each
    }


_SINGLE, _PAIRED, _HINTS = map(_spellings, (SINGLE, PAIRED, HINTS))
_SIDES = {word: side for side, words in SIDES.items() for word in words.split()}
_ORGANS = {
    key: Organ(name, side)
    for spelling, name in _PAIRED.items()
    for word, side in _SIDES.items()
    for key in (word + spelling, spelling + word)
} | {spelling: Organ(name) for spelling, name in (_PAIRED | _SINGLE).items()}


# A short foreign word is too like other names: "Core" is no misspelt "cuore".
_MISSPELT = [key for key, name in (_SINGLE | _PAIRED).items() if len(key) > 6 or key == name.lower()]


def organ_of(name: str) -> Organ | None:
    """Only if the whole name is the organ's, so never for a PRV, a part or a subtraction."""
    return _ORGANS.get(_squeezed(name))


def says_target(name: str) -> bool:
    return bool(re.search(_TARGET_NAME, _plain(name)))


class Reading(NamedTuple):
    """What a name seems to say."""

    words: tuple[str, ...]  # without its side and its numbers
    side: str
    numbers: frozenset[float]
    organ: str  # that it mentions or misspells, if any
    is_made: bool  # from other structures


@lru_cache(1024)
def reading_of(name: str) -> Reading:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    every = re.findall(r"[^\W\d_]+", _plain(spaced))
    words = tuple(word for word in every if word not in (*_SIDES, "gy", "cgy"))
    numbers = [float(each.replace(",", ".")) for each in re.findall(r"[0-9]+(?:[.,][0-9]+)?", name)]
    doses = frozenset(each / 100 if each >= 1000 else each for each in numbers)  # PTV_6300 is PTV63
    if whole := organ_of(name):
        return Reading(words, whole.side, doses, whole.name, False)
    mentioned = _mentioned(words)
    side = next((_SIDES[word] for word in every if word in _SIDES), mentioned[0].side if mentioned else "")
    is_made = len({each.name for each in mentioned}) > 1 or bool(re.search(_MADE, _plain(name).strip()))
    organ = mentioned[0].name if mentioned else ""
    if re.match(TARGET, _plain(name).strip()):  # as in PTV_Lung
        organ = ""
    elif not organ and (near := next((k for k in _MISSPELT if _is_alike(k, "".join(words))), None)):
        organ = _ORGANS[near].name
    return Reading(words, side, doses, organ, is_made)


def _mentioned(words: tuple[str, ...]) -> list[Organ]:
    """The longest run of words wins, so that a brain stem is no brain."""
    found, start = [], 0
    while start < len(words):
        ends = range(min(start + 3, len(words)), start, -1)
        end = next((end for end in ends if "".join(words[start:end]) in _ORGANS), None)
        if end:
            found.append(_ORGANS["".join(words[start:end])])
        start = end or start + 1
    return found


def _is_alike(one: str, other: str) -> bool:
    return SequenceMatcher(None, one, other).ratio() >= ALIKE


def _is_kin(one: str, other: str) -> bool:
    return one == other or any({one, other} <= kin for kin in KINDRED)


def _hinted(reading: Reading) -> set[str]:
    """The organs that its words may abbreviate: by their start, or with a few letters left out."""
    letters = "".join(reading.words)
    found = {_HINTS[letters]} if letters in _HINTS else set()
    if len(letters) < SHORTEST or letters in _ORGANS:
        return found
    gapped = re.compile(".?".join(letters))
    return found | {
        _ORGANS[key].name for key in _MISSPELT if key.startswith(letters) or gapped.fullmatch(key)
    }


def may_be_meant(wanted: str, found: str) -> bool:
    """Whether a structure of the input is likely the one that a protocol names, or a part of it."""
    ours, theirs = reading_of(wanted), reading_of(found)
    if ours.is_made != theirs.is_made or {ours.side, theirs.side} == {"L", "R"}:
        return False
    if ours.organ and not organ_of(found) and any(_is_kin(ours.organ, each) for each in _hinted(theirs)):
        return True
    if ours.organ and theirs.organ:
        if ours.side and theirs.organ in SINGLE:  # one lung is not both
            return False
        return _is_kin(ours.organ, theirs.organ)
    is_named = bool(ours.words) and set(ours.words) <= set(theirs.words)
    if re.fullmatch(TARGET, "".join(ours.words)):  # GTVp is a GTV
        is_named = "".join(theirs.words).startswith(ours.words[0])
    return ours.numbers <= theirs.numbers and (
        is_named or _is_alike(*map("".join, (ours.words, theirs.words)))
    )
