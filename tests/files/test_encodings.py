# ruff: noqa: RUF001, E501
import pytest
from samples import SAVED, TEXT

RUSSIAN = "Утром мы вышли из дома и долго шли вдоль реки. На другом берегу стояла старая мельница, но моста не было.\n"
CHINESE = "今天早上我们从家里出发，沿着河走了很长时间。对面有一个老房子，可是没有人知道那里住的是什么人。我们在中午回到了学校。\n"
JAPANESE = "今朝は家を出てから、川に沿って長い時間歩きました。向こうには古い建物がありましたが、だれが住んでいるのかは分かりません。\n"
IN_CODE_PAGES = [
    ("cp1252", TEXT),
    ("cp1252", "It rained all day. " * 5000 + "That cost £20, and it’s gone."),
    ("cp1252", "A naïve señor from Zürich ate crème brûlée in São Paulo."),
    ("cp1252", "Größere Bäume würden später gefällt."),
    ("cp1252", "Perché lunedì non può più venire in città?"),
    ("cp1250", "Wczoraj poszliśmy nad rzekę, żeby zobaczyć młyn, który stał między łąką a lasem."),
    ("cp1250", "Včera večer jsme šli přes řeku a viděli tři děti, které běžely domů."),
    ("cp1254", "Dün akşam ırmağın kıyısında yürüdük ve küçük bir değirmen gördük, çok şaşırdık."),
    ("cp1252", "Un café."),
    ("cp1252", "Tea is £20."),
    ("cp1250", "By Dvořák."),
    ("mac-roman", "L’été dernier, nous étions déjà à côté de la rivière."),
    ("cp1251", RUSSIAN),
    ("koi8-r", RUSSIAN),
    ("gbk", CHINESE),
    ("cp932", JAPANESE),
    ("euc_jp", JAPANESE),
    ("cp1255", "הבוקר יצאנו מן הבית והלכנו זמן רב לאורך הנהר. בצד השני עמדה טחנה ישנה, אבל לא היה שם גשר."),
    ("cp949", "오늘 아침에 우리는 집을 나와 강을 따라 오랫동안 걸었습니다. 건너편에는 오래된 방앗간이 있었습니다."),
]


@pytest.mark.parametrize("named", [None, "cp1252", "utf-16-le"])
@pytest.mark.parametrize("form", SAVED)
def test_text_as_people_save_it(read, form, named):
    assert read(SAVED[form](TEXT), named) == TEXT


def test_utf8_gets_no_warning(read, caplog):
    assert read(TEXT.encode()) == TEXT
    assert read(b"plain", "cp1252") == "plain"
    assert not caplog.messages


@pytest.mark.parametrize("named", [None, "cp1252", "cp1251"])
@pytest.mark.parametrize("text", [text for _, text in IN_CODE_PAGES], ids=range(len(IN_CODE_PAGES)))
def test_utf8_is_read_as_utf8_whichever_code_page_is_named(read, text, named):
    assert read(text.encode(), named) == text


@pytest.mark.parametrize("text", ["", "£", "\x1b[31m}{]é[!!@@##$$", "ÃƒÂ© is mojibake", "\U0001f642"], ids=range(5))
def test_odd_text_is_still_text(read, text):
    assert read(text.encode()) == text


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("text", ["abc", TEXT, RUSSIAN, CHINESE, "Fine \U0001f642\n"], ids=range(5))
def test_utf16_and_utf32_without_a_mark_are_refused_until_named(read, text, encoding):
    with pytest.raises(ValueError, match=r"a\.txt has NUL bytes.*--encoding"):
        read(text.encode(encoding))
    assert read(text.encode(encoding), encoding) == text


@pytest.mark.parametrize(("encoding", "text"), IN_CODE_PAGES, ids=range(len(IN_CODE_PAGES)))
def test_a_code_page_is_refused_until_it_is_named(read, caplog, encoding, text):
    with pytest.raises(ValueError, match=r"a\.txt, line 1: .* not valid UTF-8.*--encoding"):
        read(text.encode(encoding))
    assert read(text.encode(encoding), encoding) == text
    assert f"a.txt: read as {encoding}" in caplog.text


@pytest.mark.parametrize("text", [JAPANESE, "It rained all day. " * 900 + JAPANESE + "It rained." * 900], ids=range(2))
def test_a_seven_bit_encoding_is_refused_until_it_is_named(read, text):
    with pytest.raises(ValueError, match=r"line 1: .*--encoding"):
        read(text.encode("iso2022_jp"))
    assert read(text.encode("iso2022_jp"), "iso-2022-jp") == text


@pytest.mark.parametrize(
    "text",
    [
        "Shelf 0: 30 × 40 cm, €0\n" * 500,
        "£5 and £6 and £7",
        "open(name, encoding='cp1252')\n" + "x = 1\n" * 900 + "# café\n" + "y = 2\n" * 900,
    ],
    ids=["symbols", "prices", "declaration"],
)
def test_valid_utf8_comes_before_a_named_code_page_however_it_looks(read, text):
    assert read(text.encode(), "cp1252") == text


def test_a_stale_declaration_does_not_overrule_utf8(read):
    assert read('<html><meta charset="windows-1251"><p>мир'.encode(), name="a.html") == "мир"


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (TEXT.encode() + "Zoë".encode("cp1252"), None, "line 4: the bytes are not valid UTF-8"),
        (TEXT.encode("cp1252"), "UTF8", "line 1: the bytes are not valid UTF8"),
        (b"one\n\x81", "cp1252", "line 2: the bytes are not valid cp1252"),
        (b"one\ntwo\0\n", None, "has NUL bytes .from line 2"),
        ("one\ntwo\nthree".encode("utf-16")[:-1], None, "damaged"),
        (b"plain", "klingon", "Unknown encoding"),
        (b"plain", "base64", "Unknown encoding"),
    ],
)
def test_damaged_text_is_refused(read, data, encoding, message):
    with pytest.raises(ValueError, match=message):
        read(data, encoding)
