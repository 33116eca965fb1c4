"""HTML forms and tables, which have no exact equivalent in Markdown."""

import pytest

INNER = "<table><tr><td>12<td>34<tr><td>56<td>78</table>"
INNER_TEXT = "| 12 | 34 |\n| --- | --- |\n| 56 | 78 |"
FORMS = {
    '<label>Place</label><input value="Room 12"><label>Day</label><input type=date value=2020-01-02>': (
        "Place Room 12 Day 2020-01-02"
    ),
    "<label>Paid</label><select><option>No<option selected>Yes</select>": "Paid [ ] No [x] Yes",
    "<select><optgroup><option>A<option>B</optgroup></select>": "[ ] A [ ] B",
    "<select multiple><option selected>A<option>B<option selected>C</select>": "[x] A [ ] B [x] C",
    "<input type=RADIO value=1>Tea<input type=radio value=2 checked>Milk": "[ ] Tea [x] Milk",
    "Key<input type=password value=a><input type=hidden value=b><input placeholder=c>End": "Key End",
    "<label>One</label><label>Two</label><textarea>Dear\nAnn</textarea>": "One Two\n\nDear\nAnn",
}
TABLES = {
    f"<table><tr><td><h1>Top</h1><td>{INNER}</table>": f"# Top\n\n{INNER_TEXT}",
    f"<table><tr><th>Who<th>Codes<tr><td>Ann<td>{INNER}</table>End": (f"Who\n\nCodes\n\nAnn\n\n{INNER_TEXT}\n\nEnd"),
    "<table role=presentation><tr><td><p>a<p>b<td>c</table>": "a\n\nb\n\nc",
    "<table><caption>Codes</caption><col><tr><td>12<td>34<tr><td>56<td>78</table>": f"Codes\n\n{INNER_TEXT}",
    "<table><tbody><tr><td>12<td>34</tbody><tbody><tr><td>56<td>78</tbody></table>": INNER_TEXT,
    "<table><tbody><tr><td>12<td>34</tbody><tfoot><tr><td>56<td>78</tfoot></table>": INNER_TEXT,
    "<table><tr><td><p>a<p>b</table>": "a\n\nb",
    "<table><tr><td>12<td>34</tr><form><tr><td>56<td><input value=78></tr></form></table>": INNER_TEXT,
    "<div role=table><div role=row><b role=cell>12</b><b role=cell>34</b></div>"
    "<div role=row><b role=cell>56</b><b role=cell>78</b></div></div>": "12\n\n34\n\n56\n\n78",
    "<table><tr><td>a|b<!-- c|d --><td><tr><td>1<td>2</table>": "| a\\|b |  |\n| --- | --- |\n| 1 | 2 |",
    "<table><tr><th rowspan=2>Who<th colspan=2>2020<tr><th>May<th>June<tr><td colspan=2>none<td>3</table>": (
        "| Who | 2020 | 2020 |\n| --- | --- | --- |\n| Who | May | June |\n| none |  | 3 |"
    ),
    "<table><tr><td>a<td>b<td rowspan=0>c<tr><td>1<td><tr><td>2<td>3</table>": (
        "| a | b | c |\n| --- | --- | --- |\n| 1 |  | c |\n| 2 | 3 | c |"
    ),
    "<table><thead><tr><th rowspan=5>12<th>34</thead><tbody><tr><td>56<td>78</table>": INNER_TEXT,
}


@pytest.mark.parametrize("source", FORMS, ids=range(len(FORMS)))
def test_a_form_keeps_what_it_shows(read, source):
    assert read(f"<form>{source}</form>".encode(), name="a.html") == FORMS[source]


@pytest.mark.parametrize("source", TABLES, ids=range(len(TABLES)))
def test_a_table_keeps_its_shape(read, source):
    assert read(source.encode(), name="a.html") == TABLES[source]
