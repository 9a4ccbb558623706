import re

SMALL = "synthetic:buses=4,days=3"
# 50 MW of load. The line brings 30 MW at 10 $/MWh, and the rest costs 40 $/MWh.
CASE = """function mpc = pair
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 50 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 0 0 0 0 1 100 1 100 0; 2 0 0 0 0 1 100 1 100 0];
mpc.branch = [1 2 0 0.1 0 30 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 40 0];
"""


def figures(text, label):
    """The numbers on the line that starts with a label."""
    [line] = [line for line in text.splitlines() if line.startswith(label)]
    numbers = re.findall(r"-?\d[\d,]*\.?\d*", line.removeprefix(label))
    return [float(number.replace(",", "")) for number in numbers]
