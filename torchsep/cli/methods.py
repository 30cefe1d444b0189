"""`torchsep methods`"""

from argparse import Namespace

from torchsep.catalogue import builtin_methods
from torchsep.cli.status import DONE
from torchsep.cli.tables import print_table


def run(arguments: Namespace) -> int:
    rows = [(name, method["needs"], method["good_for"]) for name, method in builtin_methods().items()]
    print_table(("method", "needs", "good for"), rows)
    print("\nAny other chain of layers runs by name too, such as method=lgm-nmf-gsmm, and so does method=FILE.yaml.")
    return DONE
