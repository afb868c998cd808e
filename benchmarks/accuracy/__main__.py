"""Reproduce the papers' experiments, and print the results as Markdown tables."""

import argparse
import importlib
import re
import sys
import time
from pathlib import Path

_OF_MAPS = ("labels", "scenes", "intervals", "gaps", "remote_sensing")
STUDIES = (*_OF_MAPS, "wang", "image", "durso", "hennig", "linex", "extremes")
DOCS = Path(__file__).parents[2] / "docs"


def page_of(study: str) -> Path:
    return DOCS / ("accuracy.md" if study in _OF_MAPS else "papers.md")


def with_report(page: str, study: str, report: str) -> str:
    """The page with the text between the study's markers replaced."""
    start, end = f"<!-- begin {study} -->", f"<!-- end {study} -->"
    new = f"{start}\n\n{report.strip()}\n\n{end}"
    page, n_found = re.subn(f"{start}.*?{end}", lambda _: new, page, flags=re.DOTALL)
    if n_found != 1:
        raise ValueError(f"The page needs the markers {start} and {end}, once each")
    return page


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)}")
    parser.add_argument("--write", action="store_true", help="also update the pages in docs")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"no study {', '.join(sorted(unknown))}; choose from {', '.join(STUDIES)}")

    failed = []
    for study in arguments.studies or STUDIES:
        start = time.perf_counter()
        try:
            report = importlib.import_module(f"benchmarks.accuracy.{study}").report()
        except FileNotFoundError as error:
            failed.append(f"{study} did not run: {error}")
            continue
        print(f"## {study}\n\n{report}\n", flush=True)
        print(f"{study} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
        if arguments.write:
            page = page_of(study)
            page.write_text(with_report(page.read_text("utf-8"), study, report), "utf-8")
    if failed:
        sys.exit("\n".join(failed))


if __name__ == "__main__":
    main()
