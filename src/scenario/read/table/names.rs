//! Finds an unused column that seems to tell the nodes apart.

use super::decimals::is_number;
use super::header::Header;
use crate::routing::Set;
use crate::scenario::read::columns::Role;

/// How an unused column's values go with the rows.
pub(super) enum Suspect {
    /// Its values part rows that cannot be of one node.
    Parts(usize),
    /// It has a few words, each for a stretch of rows, which could be names or states.
    Labels(usize),
}

fn distinct<T: Eq + std::hash::Hash>(values: impl Iterator<Item = T>) -> usize {
    values.collect::<Set<_>>().len()
}

/// Judged by the first rows.
pub(super) fn suspect(header: &Header) -> Option<Suspect> {
    let rows = Vec::from_iter(header.rows.iter().filter(|row| row.len() >= header.titles.len()));
    let (time, node) = (header.column(Role::Time)?.at, header.column(Role::Node).map(|it| it.at));
    let [x, y] = header.axes()?.map(|column| column.at);
    let steps = || rows.windows(2).map(|pair| (pair[0], pair[1]));
    let goes_back = |(a, b): (&Vec<String>, &Vec<String>)| match (
        a[time].parse::<f64>(),
        b[time].parse::<f64>(),
    ) {
        (Ok(a), Ok(b)) => b < a,
        _ => b[time] < a[time],
    };
    let moments = distinct(rows.iter().map(|row| &row[time]));
    let is_in_two_places =
        moments < distinct(rows.iter().map(|row| (&row[time], &row[x], &row[y])));
    let judge = |at: usize| {
        let values = distinct(rows.iter().map(|row| &row[at]));
        let changes = |(a, b): (&Vec<String>, &Vec<String>)| a[at] != b[at];
        if !(2..=rows.len() / 2).contains(&values) {
            return None;
        }
        let starts_again = steps().all(|step| changes(step) == goes_back(step));
        if let Some(node) = node {
            let names = distinct(rows.iter().map(|row| &row[node]));
            let parts_names = names < distinct(rows.iter().map(|row| (&row[node], &row[at])));
            return (starts_again && parts_names).then_some(Suspect::Parts(at));
        }
        let is_worded = rows.iter().all(|row| !is_number(&row[at]) && !row[at].is_empty());
        let takes_turns =
            is_worded && 2 * steps().filter(|&step| changes(step)).count() > rows.len();
        let ends_ties = is_in_two_places
            && distinct(rows.iter().map(|row| (&row[time], &row[at]))) == rows.len()
            && rows.iter().all(|row| !is_number(&row[at]) || !row[at].contains(['.', ',']));
        if starts_again || takes_turns || ends_ties {
            return Some(Suspect::Parts(at));
        }
        (is_worded && !rows[0][at].contains(':')).then_some(Suspect::Labels(at))
    };
    let unused = (0..header.titles.len()).filter(|&at| header.columns.iter().all(|it| it.at != at));
    unused.filter_map(judge).min_by_key(|suspect| matches!(suspect, Suspect::Labels(_)))
}
