//! Which cells of a study each published value belongs to. Trying every pair would take the square
//! of a large study's size, so the cells are first grouped by the flags that the values name.

use super::flags::{self, Flags};
use super::grid::Cell;
use super::plan::Plan;
use super::published::Value;
use crate::routing::Map;

/// Each value, in the order of its file, with its cells in the order of the plan.
pub(super) fn of(plan: &Plan, study: usize) -> Vec<(&Value, Vec<&Cell>)> {
    let key = |flags: &Flags, names: &[&String]| -> Vec<_> {
        names.iter().map(|name| flags.get(*name).map(|value| flags::meaning(value))).collect()
    };
    let group_by = |names: &Vec<&String>| {
        let mut groups = Map::<_, Vec<_>>::default();
        for cell in plan.cells.iter().filter(|cell| cell.study == study) {
            groups.entry(key(&cell.flags, names)).or_default().push(cell);
        }
        groups
    };
    let (mut groupings, mut matches) = (Map::default(), Vec::new());
    for value in &plan.studies[study].1.values {
        let names = Vec::from_iter(value.flags.keys());
        let own = key(&value.flags, &names);
        let near = groupings.entry(names).or_insert_with_key(group_by).get(&own);
        let cells = near.into_iter().flatten().copied();
        matches.push((
            value,
            cells.filter(|cell| value.is_for(plan.experiment(cell), cell)).collect(),
        ));
    }
    matches
}
