import random

from fenrir_torch.io.model_files.expressions import parse
from fenrir_torch.io.model_files.writing import written

FORMS = (
    "{} + {}",
    "{} - {}",
    "{}*{}",
    "{}/{}",
    "{}^{}",
    "-{}",
    "{} < {}",
    "{} <= {} < {}",
    "max({}, {})",
    "feed({})",
)


def test_a_formula_is_written_so_that_it_reads_the_same():
    draw = random.Random(0)

    def formula(depth):
        if not depth or draw.random() < 0.2:
            return draw.choice(["a", "β", "2", "1e-07"])
        return "(" + draw.choice(FORMS).format(*(formula(depth - 1) for _ in range(3))) + ")"

    for _ in range(300):
        expression = parse(formula(4), ["feed"])
        assert parse(written(expression), ["feed"]) == expression
    assert written(parse("((-(a))*(b^2))/((c)+(1))")) == "-a*b^2/(c + 1)"
