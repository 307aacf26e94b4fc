"""What a defence's sums of three reveal, beside one sum of 30: two stages of the audit.

python experiments/small_sums.py
"""

from pathlib import Path

from fedecg.audit.conditions import infer_conditions
from fedecg.audit.study import Effort, Study
from fedecg.audit.sums import small_cohorts

if __name__ == "__main__":
    study = Study({"models": ["rhythm-net"]}, Effort(cohorts=(3, 30)), Path())
    for row in small_cohorts(study)["cohorts"]:
        if row["mode"] == "masked":
            print(f"Trace from a sum of {row['clients']}: r = {row['value']:.2f}", end="")
            print(f" (chance {row['chance']:.2f})")
    for row in infer_conditions(study)["rows"]:
        print(f"Conditions from a sum of {row['clients']}: AUC {row['auc']['sum']['value']:.2f}")
