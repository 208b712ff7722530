"""What `vmpdsl check` says of a model that compiles."""

from vmpdsl.compiler.driver import Stages
from vmpdsl.compiler.lengths import remainder_defaults


def verdict(stages: Stages) -> str:
    schedule = stages.schedule
    lines = [f"{stages.parsed.source.name}: the model compiles.", "", "Defaults supplied:"]
    lines += [f"  {default}" for default in (*stages.completed.defaults, *remainder_defaults(stages))] or ["  none"]
    lines += ["", "Nodes, in the order of a sweep:", *(f"  {line}" for line in str(schedule).splitlines())]
    lines += ["", "Factors and their edges:"]
    for binding in stages.proof.bindings:
        lines.append(f"  {binding.statement}")
        if not binding.statement.observed:
            lines.append(f"      {binding.statement.target}, its target: conjugate")
        lines += [f"      {edge.variable}, in its {edge.port}: {edge.method.value}" for edge in binding.edges]
        if schedule.classes and schedule.is_indexed(binding):
            lines.append(f"      {schedule.classes.name}, as an index: exact")
    return "\n".join(lines)
