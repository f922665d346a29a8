import pytest

from tweedie.cli.arguments import parser

COMMANDS = parser()._subparsers._group_actions[0].choices


@pytest.mark.parametrize("name", COMMANDS)
def test_every_argument_has_a_help_text(name):
    command = COMMANDS[name]
    assert [x.dest for x in command._actions if len((x.help or "").split()) < 4] == []
    assert "%%" not in command.format_help()  # which raises at a bare percent sign
