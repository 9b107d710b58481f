"""`distcache completion`: the shells ask the command itself, so their scripts never go stale."""

from __future__ import annotations

import argparse

from distcache_cli.main import COMMANDS, command_parser
from distcache_core.errors import Error

_SCRIPTS = {
    "bash": r"""_distcache() {
    mapfile -t COMPREPLY < <("$1" completion bash -- "${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null)
}
complete -o default -F _distcache distcache""",
    "zsh": r"""#compdef distcache
_distcache() {
    local -a found
    found=(${(f)"$($words[1] completion zsh -- "${(@)words[2,CURRENT]}" 2>/dev/null)"})
    if (( $#found )); then compadd -a found; else _files; fi
}
compdef _distcache distcache""",
    "fish": r"""function __distcache_complete
    set -l words (commandline -opc)
    set -l current (commandline -ct)
    $words[1] completion fish -- $words[2..] "$current" 2>/dev/null
    or __fish_complete_path "$current"
end
complete -c distcache -f -a '(__distcache_complete)'""",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shell", choices=_SCRIPTS)
    parser.add_argument("words", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    parser.usage = f"%(prog)s [-h] {{{','.join(_SCRIPTS)}}}"
    parser.epilog = (
        "For bash or zsh: source <(distcache completion SHELL). "
        "For fish: distcache completion fish | source"
    )


def run(args: argparse.Namespace) -> int:
    if not args.words:
        print(_SCRIPTS[args.shell])
        return 0
    words = args.words[1:] if args.words[0] == "--" and len(args.words) > 1 else args.words
    found = [word for word in _candidates(words[:-1], words[-1]) if word.startswith(words[-1])]
    for word in found:
        print(word)
    return 0 if found else 1


def _candidates(before: list[str], current: str) -> list[str]:
    if not before:
        return ["--help", "--version"] if current.startswith("-") else list(COMMANDS)
    if before[0] not in COMMANDS or "--" in before:
        return []
    parser = command_parser(before[0])
    positionals = [action for action in parser._actions if not action.option_strings]
    option: argparse.Action | None = None
    for word in before[1:]:
        if option:
            option = None
        elif word.startswith("-"):
            known = parser._option_string_actions.get(word)
            option = known if known and known.nargs != 0 else None
        elif positionals and isinstance(action := positionals.pop(0), argparse._SubParsersAction):
            parser = action.choices.get(word, parser)
            positionals = [action for action in parser._actions if not action.option_strings]
    if option:
        return [str(choice) for choice in option.choices or ()]
    if current.startswith("-"):
        return [name for name in parser._option_string_actions if name.startswith("--")]
    if positionals and before[0] == "lab" and positionals[0].dest == "node":
        return _lab_names()
    return [str(choice) for choice in positionals[0].choices or ()] if positionals else []


def _lab_names() -> list[str]:
    from distcache_lab.network.lab import Lab

    try:
        return sorted({name for d in Lab.find().daemons() for name in (d.name, d.node)})
    except Error:
        return []
