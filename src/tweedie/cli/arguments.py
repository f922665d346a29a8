"""The command's parser. It imports nothing heavy, so that --help is quick."""

import argparse
from typing import Any, NoReturn

import tweedie
from tweedie.cli import (
    experience_arguments,
    filing_arguments,
    fitting_arguments,
    reserving_arguments,
    scoring_arguments,
)

# In the order of the help, and with the module that runs them.
_COMMANDS: list[tuple[str, dict[str, Any]]] = [
    ("experience", experience_arguments.COMMANDS),
    ("fitting", fitting_arguments.COMMANDS),
    ("scoring", scoring_arguments.COMMANDS),
    ("filing", filing_arguments.COMMANDS),
    ("reserving", reserving_arguments.COMMANDS),
    ("fitting", fitting_arguments.DEMO),
]
_EXAMPLES = """examples:
  tweedie demo
  tweedie search policies.csv amount --exposure exposure --counts claims
  tweedie fit policies.csv "amount ~ zone" --exposure exposure
  tweedie reserve paid.csv --cumulative"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tweedie: error: {message} (see {self.prog} --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        print(f"tweedie {tweedie.__version__}")
        parser.exit()


def parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    top = _Parser(
        prog="tweedie",
        description="Tweedie compound Poisson models for pricing and reserving.",
        epilog=_EXAMPLES,
        **style,
    )
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(
        dest="command",
        required=True,
        metavar="COMMAND",
        help="what to do; each command has its own --help",
    )
    for module, own in _COMMANDS:
        for name, (summary, examples, add) in own.items():
            command = commands.add_parser(
                name, help=summary, description=f"{summary.capitalize()}.", epilog=examples, **style
            )
            add(command)
            command.set_defaults(module=module)
    return top
