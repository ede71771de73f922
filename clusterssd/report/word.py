"""A document as Word, in Word's own styles, so that it takes on a protocol's look when pasted into one."""

import io
from datetime import UTC, datetime

import docx
import pandas as pd
from docx.document import Document
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Mm, Pt, RGBColor
from docx.styles.styles import Styles
from docx.text.paragraph import Paragraph as WordParagraph

from .content import WIDTH, Numbered, Paragraph, Picture, Table, writable

#: The styles of a table's cells, by whether they are headings and whether they hold numbers.
_CELLS = {
    (False, False): "Table Text",
    (False, True): "Table Number",
    (True, False): "Table Heading",
    (True, True): "Table Number Heading",
}
_STYLES = {"heading": "Heading 1", "subtitle": "Subtitle"}
_EMPHASES = {"lead": "Strong", "blank": "To Be Completed"}
#: Tables of more rows than this may run over the end of a page.
_KEPT_TOGETHER = 12

# python-docx has no interface for fields, header rows or a picture's description, hence its private XML.
# ruff: noqa: SLF001


def _add_field(paragraph: WordParagraph, instruction: str, shown: str) -> None:
    """A number that Word keeps up to date."""
    field = OxmlElement("w:fldSimple", {qn("w:instr"): instruction})
    field.append(paragraph.add_run(shown)._r)
    paragraph._p.append(field)


def _define_styles(styles: Styles) -> None:
    normal = styles["Normal"]
    normal.font.name = "Calibri"
    normal.font.size = Pt(10.5)
    normal.paragraph_format.space_after = Pt(6)
    normal.paragraph_format.line_spacing = 1.05
    styles["Caption"].paragraph_format.space_before = Pt(6)
    # A style's highlight is not shown, so a place to fill in stands out by its colour.
    blank = styles.add_style(_EMPHASES["blank"], WD_STYLE_TYPE.CHARACTER).font
    blank.color.rgb = RGBColor(0xC0, 0, 0)
    blank.italic = True
    for (is_heading, is_number), name in _CELLS.items():
        cells = styles.add_style(name, normal.type)
        cells.base_style = normal
        cells.font.size = Pt(9)
        cells.font.bold = is_heading or None
        cells.paragraph_format.alignment = WD_ALIGN_PARAGRAPH.RIGHT if is_number else None
        cells.paragraph_format.space_before = Pt(1)
        cells.paragraph_format.space_after = Pt(1)


def _blank_document(title: str) -> Document:
    document = docx.Document()
    about = document.core_properties
    about.title = title
    about.author = ""
    about.comments = ""
    about.created = datetime.now(UTC)
    about.modified = about.created
    for language in document.styles.element.xpath("w:docDefaults//w:lang"):
        language.set(qn("w:val"), "en-GB")
    for mode in document.settings.element.xpath("//w:compatSetting[@w:name='compatibilityMode']"):
        mode.set(qn("w:val"), "15")
    page = document.sections[0]
    page.page_width = Mm(210)
    page.page_height = Mm(297)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm(25)
    footer = page.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    _add_field(footer, "PAGE", "1")
    _define_styles(document.styles)
    document.add_heading(title, 0)
    return document


def _add_caption(document: Document, kind: str, number: int, text: str) -> WordParagraph:
    caption = document.add_paragraph(f"{kind} ", "Caption")
    _add_field(caption, rf"SEQ {kind} \* ARABIC", str(number))
    caption.add_run(f". {writable(text)}")
    return caption


def _widths(rows: list[list[str]]) -> pd.Series:
    """In inches. A column gets room for its longest word, and a share of the rest by its longest cell."""
    cells = pd.DataFrame(rows)
    words = cells.map(lambda text: max(map(len, text.split()), default=0)).max()
    least = 0.17 + 0.078 * words.clip(upper=20)
    wanted = 1 + (cells.map(len).max() - words).clip(upper=60)
    widths = least + max(WIDTH - least.sum(), 0) * wanted / wanted.sum()
    return widths * WIDTH / widths.sum()


def _add_table(document: Document, table: Table) -> None:
    rows = table.cells
    numeric = table.numeric
    grid = document.add_table(0, len(numeric), "Table Grid")
    grid.autofit = False
    for column, width in zip(grid.columns, _widths(rows), strict=True):
        column.width = Inches(width)
    # Looking a style up by its name would be a third of the time that a cell takes.
    styles = {kind: document.styles[name] for kind, name in _CELLS.items()}
    for number, texts in enumerate(rows):
        row = grid.add_row()
        is_header = table.header and number == 0
        settings = row._tr.get_or_add_trPr()
        settings.append(OxmlElement("w:cantSplit"))
        if is_header:
            settings.append(OxmlElement("w:tblHeader"))
        for place, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            paragraph = cell.paragraphs[0]
            paragraph.style = styles[is_header or place < table.row_heads, numeric[place]]
            paragraph.add_run(text)
            if number + 1 < len(rows) <= _KEPT_TOGETHER:
                paragraph.paragraph_format.keep_with_next = True
    # Word joins two tables that have no paragraph between them.
    document.add_paragraph(style=styles[False, False])


def _add_picture(document: Document, picture: Picture) -> None:
    paragraph = document.add_paragraph()
    paragraph.paragraph_format.keep_with_next = True
    shape = paragraph.add_run().add_picture(io.BytesIO(picture.png), Inches(WIDTH))
    shape._inline.docPr.set("descr", writable(picture.caption))


def encoded(title: str, blocks: Numbered) -> bytes:
    document = _blank_document(writable(title))
    for block, number in blocks:
        if isinstance(block, Paragraph):
            paragraph = document.add_paragraph(style=_STYLES.get(block.kind))
            paragraph.add_run(block.written, _EMPHASES.get(block.kind))
        elif isinstance(block, Table):
            _add_caption(document, "Table", number, block.caption).paragraph_format.keep_with_next = True
            _add_table(document, block)
        else:
            _add_picture(document, block)
            _add_caption(document, "Figure", number, block.caption)
    file = io.BytesIO()
    document.save(file)
    return file.getvalue()
