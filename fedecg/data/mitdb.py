"""What is known about the MIT-BIH Arrhythmia Database: its patients and their fixed folds.

It is known, whole or in part, by its record numbers, leads and rate. Each fold has one patient with
LBBB. Records 201 and 202 are one patient. `rhythm` reads MLII, which 102 and 104 lack.
"""

import re
from collections.abc import Sequence

LEAD = "MLII"
FS_HZ = 360
SAME_PERSON = {"202": "201"}
_TEST_RECORDS = (
    "103 109 116 118 121 123 201 202 203 208 212 230 231",
    "100 102 104 105 111 113 114 119 213 220 221 222",
    "108 117 122 200 207 209 210 217 223 232 233 234",
    "101 106 107 112 115 124 205 214 215 219 228",
)
# Those of its rhythms that `vocabulary.toml` speaks of.
RHYTHMS = ("(N normal", "(N slow", "(N fast", "(SBR", "(AFIB", "(AFL")
RECORDS = tuple(sorted(" ".join(_TEST_RECORDS).split()))


def is_record(name: str, leads: Sequence[str]) -> bool:
    """Tell a record of this database from another's that has the same number."""
    return name in RECORDS and (LEAD in leads or list(leads) == ["V5", "V2"])


def traits_in(comments: str) -> dict[str, str | float]:
    """Return the age and sex with which a header's comments open."""
    age, sex = re.findall(r"^\s*(\d+)?\S* ?([MF]\b)?", comments)[0]
    traits: dict[str, str | float] = {"age": float(age)} if age else {}
    return traits | ({"sex": "male" if sex == "M" else "female"} if sex else {})


def patient_of(record: str) -> str:
    """Return the patient's id, which is the number of their first record."""
    return SAME_PERSON.get(record, record)


FOLDS = {
    patient_of(record): fold for fold, row in enumerate(_TEST_RECORDS) for record in row.split()
}
