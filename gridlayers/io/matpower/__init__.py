"""MATPOWER case files, read with MATPOWER's DC OPF conventions and never executed.

The parser is our own. matpowercaseframes 2.1 picks matrices out with regular expressions, so it
passes over the statements that convert a case's units (case10ba's loads would stay in kW), and
running them takes MATLAB or Octave. Here every statement is either evaluated by a small
calculator, which can reach no file, process or Python object, or refused by its line number.
"""

from gridlayers.io.matpower.reader import read_matpower

__all__ = ["read_matpower"]
