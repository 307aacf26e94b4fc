"""A warm start: a model of four rhythms goes on to learn a watch's three classes."""

import fedecg

if __name__ == "__main__":
    first = fedecg.simulate(data="synthetic:24", models=["rhythm-net"], rounds=8)

    # The members come from the first run. NSR and AFIB keep their rows of the head; NOISE is new.
    tuned = fedecg.simulate(data="synthetic:12", task="watch", rounds=2, init=first)
    print(f"{first.result['classes']}: macro-F1 {first.macro_f1:.3f}")
    print(f"{tuned.result['classes']}, after two rounds: macro-F1 {tuned.macro_f1:.3f}")
