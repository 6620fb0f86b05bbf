//! Who hears whom, and how well: the topology, except where it has been overruled.

use std::collections::{BTreeMap, BTreeSet};

use super::Quality;
use crate::scenario::graph::Pairs;

/// One direction of a link: the sender, and the node that hears it.
pub(super) type Direction = (usize, usize);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Rule {
    /// There is a link while the nodes are in range.
    Natural,
    Cut,
    /// There is a link wherever they are.
    Forced(Quality),
}

pub(super) struct Links {
    pub in_range: Pairs,
    /// Of the natural links.
    quality: Quality,
    rules: BTreeMap<Direction, Rule>,
    switched_off: BTreeSet<usize>,
}

impl Links {
    pub fn new(in_range: Pairs, quality: Quality) -> Self {
        Self { in_range, quality, rules: BTreeMap::new(), switched_off: BTreeSet::new() }
    }

    pub fn set(&mut self, direction: Direction, rule: Rule) {
        match rule {
            Rule::Natural => self.rules.remove(&direction),
            _ => self.rules.insert(direction, rule),
        };
    }

    pub fn set_both(&mut self, (a, b): Direction, rule: Rule) {
        self.set((a, b), rule);
        self.set((b, a), rule);
    }

    /// What `link` gave this direction, or else the quality of the natural links.
    pub fn quality(&self, direction: Direction) -> Quality {
        match self.rules.get(&direction) {
            Some(Rule::Forced(quality)) => *quality,
            _ => self.quality,
        }
    }

    pub fn heal_all(&mut self) {
        self.rules.clear();
    }

    pub fn switch(&mut self, node: usize, on: bool) {
        if on {
            self.switched_off.remove(&node)
        } else {
            self.switched_off.insert(node)
        };
    }

    /// Whether the two are in range, or a rule names them.
    pub fn joins(&self, (a, b): Direction) -> bool {
        self.in_range.contains(&(a.min(b), a.max(b)))
            || [(a, b), (b, a)].iter().any(|direction| self.rules.contains_key(direction))
    }

    pub fn cuts(&self) -> impl Iterator<Item = Direction> {
        self.rules.iter().filter(|(_, rule)| **rule == Rule::Cut).map(|(&direction, _)| direction)
    }

    /// Every way that frames can take now.
    pub fn open(&self) -> BTreeMap<Direction, Quality> {
        let near = self.in_range.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
        let is_on = |node: &usize| !self.switched_off.contains(node);
        let quality =
            |direction: Direction| match self.rules.get(&direction).unwrap_or(&Rule::Natural) {
                Rule::Natural => Some((direction, self.quality)),
                Rule::Cut => None,
                Rule::Forced(quality) => Some((direction, *quality)),
            };
        near.chain(self.rules.keys().copied())
            .filter(|(from, to)| is_on(from) && is_on(to))
            .filter_map(quality)
            .collect()
    }
}
