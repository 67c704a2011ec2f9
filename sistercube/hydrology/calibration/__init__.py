"""Drawing parameter sets: `sampling` on labelled data, `task` for one problem, and the samplers."""
