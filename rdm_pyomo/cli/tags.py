"""The `tags` command."""

import argparse
from pathlib import Path
from typing import Any

from rdm_pyomo.cli.common import DONE
from rdm_pyomo.cli.files import refuse_overwriting
from rdm_pyomo.errors import InputError
from rdm_pyomo.report.atomic import replacing
from rdm_pyomo.wording import count, harmless, listing


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "tags",
        help="draft a tag map from a historian's or a meter system's exports",
        description="Draft a table with a row for each name in the exports. Fill in what each one measures "
        "and how accurately, and give the table to the other commands as --tags.",
    )
    parser.add_argument(
        "exports", metavar="EXPORT", nargs="+", help="a wide or a long table, or a folder of them"
    )
    parser.add_argument(
        "-o", "--output", metavar="TAGS.csv", type=Path, required=True, help="where to write the draft"
    )
    parser.add_argument("--force", action="store_true", help="overwrite the file if it exists")
    parser.set_defaults(run=_draft)


def _draft(options: argparse.Namespace) -> int:
    from rdm_pyomo.formats.table.draft import DRAFT_COLUMNS, draft_tags
    from rdm_pyomo.report.tables import csv_lines

    output = options.output
    if output.exists() and any(Path(each).resolve() == output.resolve() for each in options.exports):
        raise InputError(f"{output}: this is one of the exports; choose another name")
    refuse_overwriting(output, options.force)
    if not (rows := draft_tags(options.exports)):
        raise InputError(f"{listing(options.exports)}: no tag with a number was found")
    with replacing(output) as stream:
        stream.writelines(csv_lines([DRAFT_COLUMNS, *rows]))
    print(
        f"Wrote {count(len(rows), 'tag')} to {harmless(output)}. Give each one that you want its element and "
        f"its tolerance,\nand check its phase, quantity, unit and scale. Then pass the file to `solve` with "
        "--tags."
    )
    return DONE
