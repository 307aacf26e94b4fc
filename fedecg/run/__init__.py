"""The one engine: from settings, through a plan and rounds, to scores and a run folder."""
