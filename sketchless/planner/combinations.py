"""Options that cannot go together, refused before any data is read."""

from sketchless.errors import InputError
from sketchless.options import Options

METHODS_FOR = {
    "least-squares": ("exact", "pcg", "ihs", "newton", "average"),
    "logistic": ("exact", "pcg", "newton"),
    "poisson": ("exact", "pcg", "newton"),
    "multinomial": ("exact", "pcg"),
    "least-norm": ("exact", "average"),
    "constrained": ("exact", "newton"),
}


def check_combination(options: Options) -> None:
    problem, method = options.problem, options.method
    if method != "auto" and method not in METHODS_FOR[problem]:
        raise InputError(
            f"--method {method} does not solve --problem {problem}. "
            f"Use one of: auto, {', '.join(METHODS_FOR[problem])}."
        )
    if not options.l2:
        raise InputError("--l2 is an empty list. Give at least one value.")
    if options.sketch_size == ():
        raise InputError("--sketch-size is an empty list. Give at least one value.")
    if method == "exact" and (options.sketch != "auto" or options.sketch_size):
        raise InputError("--method exact draws no sketch. Leave out --sketch and --sketch-size, or --method.")
    if problem == "constrained" and options.bound is None:
        raise InputError("--problem constrained needs --bound, the limit on every |Ax|.")
    if problem != "constrained" and options.bound is not None:
        raise InputError("--bound belongs to --problem constrained. Add that, or leave --bound out.")
    if problem in ("least-norm", "constrained"):
        given = {"l2": any(options.l2), "weights": options.weights is not None}
        given |= {"threshold": options.threshold is not None, "std-errors": options.std_errors is not None}
        for name in filter(given.get, given):
            raise InputError(f"--{name} has no meaning for --problem {problem}. Leave it out.")
    sizes = options.sketch_size or ()
    if len(sizes) > 1 and options.workers not in (None, len(sizes)):
        raise InputError(
            f"--sketch-size lists {len(sizes)} sizes for {options.workers} workers. "
            "Give one size, or one for each worker."
        )
