"""A plan in words, with what it builds, retires and is forced to build told apart."""

from typing import Any, NamedTuple

import pandas as pd

from gridlayers.grid.sectors import ELECTRICITY, power_unit, technology_label

_EXPLANATIONS = {
    "stationary": "no direction within the bounds improves the objective",
    "stalled": "the best objective has stopped improving",
    "step limit": "more steps may improve the plan",
    "time limit": "more time may improve the plan",
    "gap": "the plan is within the wanted gap of the lower bound",
    "interrupted": "this is the best plan found until then",
    "infeasible": "every further step left a scenario without a dispatch",
    "out of reach": "the plan has stopped coming nearer to its targets",
    "nothing to expand": "no asset of the chosen kinds is extendable",
}
# What each method is called, and one and several of its steps.
METHODS = {
    "joint": ("joint", "iteration", "iterations"),
    "cuts": ("cuts", "pass", "passes"),
    "gradient": ("gradient descent", "step", "steps"),
}
_HOURS_A_YEAR = 8760
# A change is listed if it shows in one decimal, or if it is this share of all the money moved.
_SHOWN_SIZE, _SHOWN_SHARE = 0.05, 1e-4
# A limit whose price is below a cent is taken not to bind.
_SHOWN_PRICE = 0.01
_TECHNOLOGY = ["kind", "carrier", "sector", "unit"]


class Capital(NamedTuple):
    """A plan's capital cost in $/h. Its ``investment_cost`` is ``built - retired``.

    Attributes:
        forced: Of the capacity that minimums add to the grid's own, before any plan is made.
        retirable: Of the starting capacity that a plan could retire.
    """

    built: float
    retired: float
    forced: float
    retirable: float


def _rows(plan: Any) -> pd.DataFrame:
    """The plan's table with its columns on limits, which are zero if it was saved without them."""
    defaults = {"forced": 0.0, "rate": 0.0, "retirable": 0.0, "sector": ELECTRICITY}
    return plan.to_pandas().assign(**defaults | plan._limits)


def by_investment_period(plan: Any) -> pd.DataFrame:
    """A :class:`Plan`'s capacity in service, by technology and investment period."""
    rows = _rows(plan)
    sizes = pd.DataFrame({k: rows["planned"].where(v, 0.0) for k, v in plan._in_service.items()})
    table = sizes.groupby([rows[key] for key in _TECHNOLOGY], sort=False).sum()
    return table.rename_axis(columns="investment_period")


def capital(plan: Any) -> Capital:
    """The parts of a :class:`Plan`'s capital cost."""
    rows = _rows(plan)
    return Capital(
        built=float(rows["investment"][rows["added"] > 0].sum()),
        retired=-float(rows["investment"][rows["added"] < 0].sum()),
        forced=float(rows["rate"] @ rows["forced"].clip(lower=0)),
        retirable=float(rows["rate"] @ rows["retirable"]),
    )


def summarise(plan: Any) -> str:
    """A :class:`Plan`'s figures beside those of building nothing, and what it changes."""
    lines = [f"Plan for {_printable(plan.grid_name)}", "", *_figures(plan), "", *_changes(plan)]
    lines += _pathway(plan) if plan._in_service else []
    for row in plan._targets:
        verdict = "met" if row["met"] else "missed"
        price = f", multiplier {row['multiplier']:,.4g}" * (row["multiplier"] > 0)
        lines.append(f"Target {_printable(row['target'])}: {verdict} at {row['value']:,.7g}{price}")
    if plan.lower_bound is not None:
        lines.append(f"Lower bound: {plan.lower_bound:,.1f} $/h (gap {plan.gap:.2%})")
        lines += [f"  {_printable(assumption)}" for assumption in plan.assumptions]
    why, count = _EXPLANATIONS.get(plan.stop_reason), len(plan.history)
    name, *unit = METHODS.get(plan.method, METHODS["gradient"])
    for label, price in plan._prices.known_limits.items():
        lines += [f"Price of the limit {_printable(label)}: {price:,.4g}"] * (price >= _SHOWN_PRICE)
    if plan.method_reason:
        lines.append(f"Method: {name}, since {_printable(plan.method_reason)}")
    after = f" after {count} {unit[count > 1]}" if count else ""
    lines.append(f"Stopped{after}: {plan.stop_reason}" + (f" ({why})" if why else ""))
    return "\n".join(lines + [f"Note: {_printable(note)}" for note in plan.notes])


def _figures(plan: Any) -> list[str]:
    money, before = capital(plan), plan.baseline or {}
    rows = [("Objective ($/h)", before.get("objective"), plan.objective)]
    rows.append(("Investment ($/h)", 0.0, money.built))
    if round(money.retired, 1):
        rows.append(("Retirement ($/h)", 0.0, -money.retired))
    rows += [
        ("Dispatch cost ($/h)", before.get("cost"), plan.cost),
        ("Emissions (t/h)", before.get("emissions"), plan.emissions),
    ]
    if price := plan.emissions_price:
        paid = price * before.get("emissions", 0.0), plan.emissions_payment
        rows.append((f"Paid at {price:,g} $/t ($/h)", *paid))
    for sector, (old, new) in (plan._unserved or {"load": (before.get("shed"), plan.shed)}).items():
        rows.append((f"Unserved {_printable(sector)} ({power_unit(sector)})", old, new))
    width = max(20, *(len(label) for label, _, _ in rows))
    return [f"{'':<{width}}{'nothing built':>15}{'planned':>15}"] + [
        f"{label:<{width}}{_number(old) if before else 'infeasible':>15}{_number(new):>15}"
        for label, old, new in rows
    ]


def _pathway(plan: Any) -> list[str]:
    table = by_investment_period(plan)
    table = table[table.max(axis=1) >= _SHOWN_SIZE]
    labels = [f"{_printable(technology_label(*key[:3]))} ({key[3]})" for key in table.index]
    width = max(map(len, ["In service", *labels]))
    cells = [map(str, table.columns), *(map(_number, sizes) for sizes in table.to_numpy())]
    rows = zip(["In service", *labels], cells, strict=True)
    return [*(label.ljust(width) + "".join(f"{c:>14}" for c in row) for label, row in rows), ""]


def _changes(plan: Any) -> list[str]:
    rows = _rows(plan)
    added, forced, spent = rows["added"], rows["forced"], rows["investment"]
    least = _SHOWN_SHARE * spent.abs().sum()
    lines = _section(rows, ("Built", "added"), added, spent, least) or ["Nothing is built.", ""]
    lines += _section(rows, ("Retired", "removed"), -added, -spent, least, "saved")
    compelled = _section(rows, ("Forced by a minimum", "added"), forced, forced * rows["rate"], 0)
    if compelled:
        compelled[-1:] = [
            f"Forced capacity costs {_number(capital(plan).forced)} $/h. Every plan has it, so it "
            "is not in the objective.",
            "",
        ]
    capped = _section(
        rows, ("Retired by a maximum", "removed"), -forced, -forced * rows["rate"], 0, "saved"
    )
    return lines + compelled + capped


def _section(
    rows: pd.DataFrame, titles: tuple[str, str], size: Any, money: Any, least: float, how: str = ""
) -> list[str]:
    """A table of the assets whose ``size`` is positive, by technology; empty if there are none."""
    shown = (size >= _SHOWN_SIZE) | ((size > 0) & (money.abs() > max(least, _SHOWN_SIZE)))
    rows = rows.assign(size=size, money=money)[shown]
    if rows.empty:
        return []
    groups = [
        (_printable(technology_label(*key[:3])), key[3], part)
        for key, part in rows.groupby(_TECHNOLOGY, sort=False)
    ]
    width = max(28, *(len(label) for label, _, _ in groups))
    lines = [f"{titles[0]:<{width}}{'assets':>7}{titles[1]:>16}{f'M$/year {how}'.strip():>16}"]
    for label, unit, part in groups:
        total, yearly = part["size"].sum(), part["money"].sum() * _HOURS_A_YEAR / 1e6
        amount = _number(total) if total >= 1 else f"{total:.2g}"
        lines.append(f"{label:<{width}}{len(part):>7}{amount:>12} {unit:<3}{yearly:>16,.2f}")
    return [*lines, ""]


def _number(value: Any) -> str:
    return f"{round(value, 1) + 0.0:,.1f}"


def _printable(text: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)
