"""The time of one step of an exported model, in C. Usage: python scripts/benchmarks/deployment.py"""

import subprocess
import tempfile
from pathlib import Path

from harness import burgers, header, reduce, row, run_command

MODELS = {
    "Burgers, quadratic": (burgers(60), 20),
    "Chafee-Infante, cubic": (("--model", "chafee-infante-unlifted"), 10),
    "Radiation, sampled": (("--model", "radiation", "--input", "model:1"), 10),
}
TIMER = r"""
#include <stdio.h>
#include <time.h>
#include "model.c"

int main(void)
{
    enum { STEPS = 20000 };
    static model_model model;
    double start[MODEL_INPUTS] = {0.1}, end[MODEL_INPUTS] = {0.2};
    int failed = 0;
    model_reset(&model);
    const clock_t before = clock();
    for (int k = 0; k < STEPS; k++)
        failed |= k % 2 ? model_step(&model, end, start, 1e-3) : model_step(&model, start, end, 1e-3);
    printf("%.1f", 1e6 * (double)(clock() - before) / CLOCKS_PER_SEC / STEPS);
    return failed;
}
"""


def microseconds(folder, flags):
    subprocess.run(["cc", *flags.split(), "timer.c", "-o", "timer", "-lm"], cwd=folder, check=True)
    return min(float(subprocess.check_output([folder / "timer"])) for _ in range(3))


if __name__ == "__main__":
    choices = ("-O2", "-O3 -march=native")
    header("Model", "Order", *(f"`{flags}`" for flags in choices))
    for name, (arguments, order) in MODELS.items():
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            reduce(*arguments, "--order", order, output=folder / "rom.npz")
            run_command("export", folder / "rom.npz", "--output", folder / "model.c")
            (folder / "timer.c").write_text(TIMER)
            row(name, order, *(f"{microseconds(folder, flags)} µs" for flags in choices))
