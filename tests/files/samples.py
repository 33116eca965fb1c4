"""Text as people save it, and small PDF and DOCX files that share no code with the readers."""

import codecs
import io
import zipfile
import zlib

_WORD = "http://schemas.openxmlformats.org/wordprocessingml/2006/main"
TEXT = "Caf\u00e9 \u2013 \u201cone\u201d\n\ntwo\n"
SAVED = {
    "mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
}


def pdf(*pages: str, packed: bool = True, fields: tuple[bytes, ...] = ()) -> bytes:
    """Each page has one line of text. An empty one has a drawing only."""
    kids = " ".join(f"{4 + 2 * number} 0 R" for number in range(len(pages)))
    form = b" ".join(b"%d 0 R" % (4 + 2 * len(pages) + number) for number in range(len(fields)))
    objects = [
        b"<< /Type /Catalog /Pages 2 0 R /AcroForm << /Fields [%s] >> >>" % form,
        f"<< /Type /Pages /Kids [{kids}] /Count {len(pages)} >>".encode(),
        b"<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica /Encoding "
        b"<< /BaseEncoding /WinAnsiEncoding /Differences [1 /fi] >> >>",
    ]
    for text in pages:
        stream = (f"BT /F 12 Tf 72 700 Td ({text}) Tj ET" if text else "0 0 9 9 re f").encode("cp1252")
        if packed:
            stream = zlib.compress(stream)
        objects.append(
            b"<< /Type /Page /Parent 2 0 R /MediaBox [0 0 612 792] /Resources << /Font << /F 3 0 R >> >> "
            b"/Contents %d 0 R >>" % (len(objects) + 2)
        )
        packing = b"/Filter /FlateDecode" if packed else b""
        objects.append(b"<< /Length %d %s >>\nstream\n%s\nendstream" % (len(stream), packing, stream))
    objects += fields
    data = b"%PDF-1.4\n"
    index = b"xref\n0 %d\n0000000000 65535 f \n" % (len(objects) + 1)
    for number, content in enumerate(objects, 1):
        index += b"%010d 00000 n \n" % len(data)
        data += b"%d 0 obj\n%s\nendobj\n" % (number, content)
    return (
        data + index + b"trailer\n<< /Size %d /Root 1 0 R >>\nstartxref\n%d\n%%%%EOF\n" % (len(objects) + 1, len(data))
    )


def paragraph(text: str) -> str:
    return f'<w:p><w:r><w:t xml:space="preserve">{text}</w:t></w:r></w:p>'


def docx(body: str, **parts: str) -> bytes:
    """`parts` holds the contents of the document's other parts, such as `footnotes`."""
    parts["document"] = f"<w:body>{body}</w:body>"
    members = {}
    for name, content in parts.items():
        root = "hdr" if name.startswith("header") else name
        members[f"word/{name}.xml"] = f'<w:{root} xmlns:w="{_WORD}">{content}</w:{root}>'
    return zipped(members)


def zipped(members: dict[str, str]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()
