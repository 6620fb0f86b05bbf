//! What a line of a file holds, whatever its format.

pub(super) const NO_HEADER: &str = "it is a table with no header that names its columns: add one, or number them as in --columns time=1,node=2,x=3,y=4";

/// As `#N/A` and `#REF!` are, in any language.
pub(super) fn is_spreadsheet_error(cell: &str) -> bool {
    cell.strip_prefix('#').is_some_and(|rest| {
        matches!(rest, "N/A" | "N/D" | "NV" | "N/B")
            || (rest.ends_with(['!', '?']) && rest.len() > 3 && !rest.contains(char::is_lowercase))
    })
}

/// Whether a line or a cell begins as a comment does.
pub(super) fn is_remark(text: &str) -> bool {
    (text.starts_with(['#', '%']) || text.starts_with("//"))
        && !text.split([' ', '\t', ',', ';']).next().is_some_and(is_spreadsheet_error)
}

pub(super) fn has_data(line: &str) -> bool {
    let is_blank = |byte| matches!(byte, b' ' | b'\t' | b',' | b';' | b'"');
    !is_remark(line) && !line.starts_with("```") && !line.bytes().all(is_blank)
}

pub(super) fn fields(line: &str) -> impl Iterator<Item = &str> + Clone {
    // Beside another separator, a comma within a number is a decimal comma, which is refused later.
    let splits_at_commas = !line.contains([';', '\t', ' ']) || line.contains(", ");
    let data = line.split_once(" #").or_else(|| line.split_once("\t#")).map_or(line, |it| it.0);
    let fields =
        data.split(move |c: char| c.is_whitespace() || c == ';' || (c == ',' && splits_at_commas));
    fields.map(|field| field.trim_matches('"')).filter(|field| !field.is_empty())
}

/// Whether it is the ONE's first line: the least and the greatest time, x, y and perhaps z.
pub(super) fn is_bounds(line: &str) -> bool {
    let numbers: Option<Vec<f64>> = fields(line).map(|field| field.parse().ok()).collect();
    numbers.is_some_and(|all| matches!(all.len(), 6 | 8) && all.chunks(2).all(|it| it[0] <= it[1]))
}
