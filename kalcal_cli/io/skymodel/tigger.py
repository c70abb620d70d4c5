"""Tigger sky models, native (HTML) and ASCII, through the optional astro-tigger-lsm."""

import ast
import contextlib
import io
import math
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kalcal_cli.arrays import LIGHT_SPEED
from kalcal_cli.errors import InputError
from kalcal_cli.sky.catalogue import Catalogue, Component, with_rotation

ASCII_HEADER = re.compile(r"^[ \t]*#[ \t]*format[ \t]*:(?=.*\bra_(?:h|d|rad)\b)(.*)", re.I | re.M)
HTML_MARK = re.compile(r"<body\s+mdltype\s*=\s*[\"']?SkyModel", re.I)

_NUMERIC = re.compile(r"[iquv]|rm|spi\d?|freq0|(ra|dec|emaj|emin|pa|pol_pa)_(rad|[hdms])")


def read_html(text: str, catalogue: Catalogue) -> None:
    """Adds the sources of a native model."""
    with _tigger(catalogue.origin):
        from Tigger.Models import ModelClasses, SkyModel
        from Tigger.Models.Formats.ModelHTML import ModelIndexParser

        known = set(ModelClasses.AtomicTypes) | {
            name
            for name, kind in vars(ModelClasses).items()
            if isinstance(kind, type) and issubclass(kind, ModelClasses.ModelItem)
        }

        class Parser(ModelIndexParser):
            """Tigger evaluates values as Python and drops what fails; this admits plain values only."""

            line = 0  # where the open source began

            def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
                kind, value, attr = map(dict(attrs).get, ("mdltype", "mdlval", "mdlattr"))
                line = self.getpos()[0]
                if kind == "Source":
                    self.require_closed()
                    self.line = line
                if kind and self.line and kind not in known:
                    raise catalogue.error(
                        line, f"the Tigger type {kind!r} is not supported. Remove the source"
                    )
                if value is not None:
                    if kind in ModelClasses.AtomicTypes and self.line:
                        self.add_object(
                            attr, _literal(ModelClasses.AtomicTypes[kind], value, line, catalogue)
                        )
                    attrs = []
                super().handle_starttag(tag, attrs)

            def add_object(self, attr: str | None, item: Any) -> None:
                if isinstance(item, SkyModel.Source):
                    _add_source(item, self.line, catalogue)
                    self.line = 0
                else:
                    super().add_object(attr, item)

            def close_stack_object(self) -> None:
                attr, kind, arguments, keywords = self.objstack.pop()
                if self.line:  # plot styles and the like are of no use here
                    item = kind(arguments) if kind in (list, tuple) else kind(*arguments, **keywords)
                    self.add_object(attr, item)

            def require_closed(self) -> None:
                if self.line:
                    raise catalogue.error(self.line, "the source is cut short. Save the model again")

        parser = Parser()
        try:
            parser.feed(text)
            parser.close()
        except (TypeError, ValueError, AttributeError, ArithmeticError, AssertionError) as error:
            line = parser.getpos()[0]
            raise catalogue.error(line, f"Tigger cannot read this ({error}). Save the model again") from None
        parser.require_closed()
        if parser.objstack:
            raise catalogue.error(parser.getpos()[0], "the file is cut short. Save the model again")


def read_ascii(text: str, catalogue: Catalogue) -> None:
    """Adds the sources of a table with a `#format:` line, or with Tigger's default columns."""
    header = ASCII_HEADER.search(text)
    lines = enumerate((line.partition("#")[0].split() for line in text.split("\n")), start=1)
    rows = {number: fields for number, fields in lines if fields}
    with _tigger(catalogue.origin):
        from Tigger.Models.Formats.ASCII import DefaultDMSFormatString

        columns = (header[1].lower() if header else DefaultDMSFormatString).split()
        sources = _load_table(rows, columns, catalogue.origin)
    for number, fields in rows.items():
        row = dict(zip(columns, fields, strict=False))
        values = {key: _number(key, row[key], number, catalogue) for key in row if _NUMERIC.fullmatch(key)}
        if number not in sources:
            raise catalogue.error(number, f"the row does not fit the columns {' '.join(columns)}. Correct it")
        source = sources[number]
        source.name = row.get("name", "")
        if source.spectrum is None and any(values[key] for key in values if re.fullmatch(r"spi\d?", key)):
            raise catalogue.error(number, "field spi needs a reference frequency. Add a column freq0, in Hz")
        _add_source(source, number, catalogue)


def _load_table(rows: dict[int, list[str]], columns: list[str], origin: str) -> dict[int, Any]:
    """Tigger's sources by line. It skips the rows that it cannot read, so lines stand in for the names."""
    from Tigger.Models.Formats.ASCII import load

    used = [key if _NUMERIC.fullmatch(key) or key in ("dec_sign", "pol_frac") else "-" for key in columns]
    # Tigger ignores U and V without a Q, and the axes without an angle: supply zeros.
    zeros = [
        key for key in ("q", "pa_d") if not any(name.split("_")[0] == key.split("_")[0] for name in used)
    ]
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "table.txt"
        lines = (" ".join([str(number), *"0" * len(zeros), *fields]) for number, fields in rows.items())
        table.write_text("\n".join(lines), "ascii", "replace")
        try:
            model = load(str(table), format=" ".join(["name", *zeros, *used]))
        except (TypeError, ValueError, ArithmeticError) as error:
            raise InputError(f"{origin}: Tigger cannot read it ({error}). Check its #format: line.") from None
    return {int(source.name): source for source in model.sources}


@contextlib.contextmanager
def _tigger(origin: str) -> Iterator[None]:
    """Makes sure of the package, and keeps its chatter off the terminal."""
    chatter = io.StringIO()
    with warnings.catch_warnings(), contextlib.redirect_stdout(chatter), contextlib.redirect_stderr(chatter):
        warnings.simplefilter("ignore")
        try:
            import Tigger.Models.SkyModel  # noqa: F401
        except ImportError as error:
            raise InputError(
                f"{origin} is a Tigger sky model, which needs an optional package ({error}). "
                "Install it with: pip install astro-tigger-lsm"
            ) from None
        yield


def _literal(kind: type, text: str, line: int, catalogue: Catalogue) -> Any:
    bare = re.sub(r"^np\.\w+\((.*)\)$", r"\1", text)  # as saved under NumPy 2
    try:
        return float(bare) if kind is float else kind(ast.literal_eval(bare))
    except (ValueError, TypeError, SyntaxError, OverflowError, RecursionError, MemoryError):
        raise catalogue.error(line, f"{text[:40]!r} is not a plain value. Correct the value") from None


def _number(key: str, text: str, line: int, catalogue: Catalogue) -> float:
    try:
        return float(text)
    except ValueError:
        raise catalogue.error(line, f"field {key}, {text[:40]!r}, is not a number. Correct it") from None


def _add_source(source: Any, line: int, catalogue: Catalogue) -> None:
    shape = source.shape
    if shape is not None and shape.typecode != "Gau":
        raise catalogue.error(
            line, f"a {shape.typecode} source is not supported. Remove it, or predict the model into a column"
        )
    i, q, u, v = (float(getattr(source.flux, name, None) or 0.0) for name in "IQUV")
    indices = getattr(source.spectrum, "spi", ())
    indices = indices if isinstance(indices, list | tuple) else [indices]
    # Tigger's exponent is a polynomial in ln(freq / freq0), and ours in log10.
    spectrum = tuple(float(index or 0.0) * math.log(10) ** order for order, index in enumerate(indices))
    rotation_measure = float(getattr(source.flux, "rm", 0.0))
    if any(spectrum) and (v or ((q or u) and not i)):
        catalogue.warn(line, f"the spectrum does not scale {'V' if i else 'Q, U and V'}, given at freq0")
    component = Component(
        name=" ".join(str(source.name).split()) or f"line{line}",
        radec=(float(source.pos.ra), float(source.pos.dec)),
        stokes=(i, q, u, v),
        reference_freq=float(getattr(source.spectrum, "freq0", 0.0)),
        spectrum=spectrum,
        gaussian=shape is not None,
        shape=(0.0, 0.0, 0.0) if shape is None else (float(shape.ex), float(shape.ey), float(shape.pa)),
    )
    if rotation_measure or (any(spectrum) and i and component.reference_freq > 0):
        freq = float(getattr(source.flux, "freq0", 0.0) or component.reference_freq)
        try:
            component = with_rotation(component, rotation_measure, LIGHT_SPEED / freq if freq else 0.0)
        except ValueError as error:
            raise catalogue.error(line, str(error)) from None
    catalogue.add(line, component)
