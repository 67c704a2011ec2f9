"""The experiments of Papacharalampous, Koutsoyiannis and Montanari (2020), and their results."""

from sistercube.paper.experiments import experiment
from sistercube.paper.reproduction import reproduce
from sistercube.paper.verdict import Verdict, compare, published

__all__ = ["Verdict", "compare", "experiment", "published", "reproduce"]
