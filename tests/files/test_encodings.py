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


def test_utf8_needs_no_word(read, caplog):
    assert read(TEXT.encode()) == TEXT
    assert read(b"plain", "cp1252") == "plain"
    assert not caplog.messages


@pytest.mark.parametrize("named", [None, "utf-16-le", "cp1252"])
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize(
    "text", ["abc", TEXT, RUSSIAN, CHINESE, "ファイルがありません\n", "Fine \U0001f642\n"], ids=range(6)
)
def test_wide_text_without_a_mark(read, caplog, text, encoding, named):
    assert read(text.encode(encoding), named) == text
    assert f"a.txt: read as {encoding}" in caplog.text


@pytest.mark.parametrize(("encoding", "text"), IN_CODE_PAGES, ids=range(len(IN_CODE_PAGES)))
def test_a_code_page_is_found_and_announced(read, caplog, encoding, text):
    assert read(text.encode(encoding)) == text
    assert "a.txt: read as " in caplog.text and "pass --encoding" in caplog.text


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1251", "\nHe said привет мир."),
        ("gbk", "\nSee 北京大学."),
        ("gbk", "\n" + "北京大厦" * 20),
        ("cp932", "\n表ジイセガ"),
        ("cp1250", "\nBy Dvořák."),
    ],
)
def test_too_few_letters_are_refused_until_the_code_page_is_named(read, encoding, text):
    with pytest.raises(ValueError, match=r"a\.txt, line 2: byte 0x.. is not utf-8.*--encoding"):
        read(text.encode(encoding))
    assert read(text.encode(encoding), encoding) == text


def test_a_named_code_page_is_obeyed_but_doubted(read, caplog):
    assert read(RUSSIAN.encode("cp1251"), "cp1252") == RUSSIAN.encode("cp1251").decode("cp1252")
    assert "looks like cp1251" in caplog.text


def test_naming_utf8_forbids_a_guess(read):
    with pytest.raises(ValueError, match="line 1: byte 0xe9 is not utf-8"):
        read(TEXT.encode("cp1252"), "UTF8")


def test_a_seven_bit_encoding_can_be_named(read):
    assert read(JAPANESE.encode("iso2022_jp"), "iso-2022-jp") == JAPANESE


@pytest.mark.parametrize(
    ("name", "source", "expected"),
    [
        ("a.html", '<html><meta charset="windows-1251"><p>мир', "мир"),
        ("a.html", '<meta http-equiv="Content-Type" content="text/html; charset=windows-1251"><p>мир', "мир"),
        ("a.xml", '<?xml version="1.0" encoding="windows-1251"?><a>мир</a>', None),
        ("a.py", "#!/bin/python\n# -*- coding: cp1251 -*-\n# мир\n", None),
    ],
)
def test_a_declared_encoding(read, name, source, expected):
    assert read(source.encode("cp1251"), "cp1252", name) == (expected or source)
    assert read(source.encode(), None, name) == (expected or source)  # saved again as UTF-8, with a stale declaration


def test_utf8_with_a_stray_byte_is_never_read_whole_as_a_code_page(read, caplog):
    data = TEXT.encode() + "Zoë".encode("cp1252")
    with pytest.raises(ValueError, match=r"line 4: byte 0xeb .* mixes two encodings"):
        read(data)
    assert read(data, "cp1252") == TEXT + "Zoë"
    assert "as cp1252 in 1 place" in caplog.text


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (b"one\ntwo\0\n", None, "line 2: a NUL byte"),
        (b"A caf\xe9 by the river, with a record that a fixed-width export has padded.\0\n" * 4, None, "line 1: a NUL"),
        ("one\ntwo\nthree".encode("utf-16")[:-1], None, "line 3: byte 0x65 is not utf-16-le"),
        (b"plain", "klingon", "Unknown encoding"),
        (b"plain", "base64", "Unknown encoding"),
    ],
)
def test_damaged_text_is_named_with_its_line(read, data, encoding, message):
    with pytest.raises(ValueError, match=message):
        read(data, encoding)


@pytest.mark.parametrize(
    ("encoding", "text"), [("iso2022_jp", JAPANESE), ("utf-16-le", "Привет"), ("utf-16-be", "สวัสดีครับ")]
)
def test_other_encodings_whose_bytes_are_valid_utf8(read, caplog, encoding, text):
    assert text.encode(encoding).isascii()
    assert read(text.encode(encoding)) == text
    assert f"read as {encoding}" in caplog.text
