//! Who hears whom, and how well: the topology, except where it has been overruled.

use std::collections::{BTreeMap, BTreeSet};

use super::Quality;
use crate::scenario::topology::Pairs;

/// One direction of a link: the sender, and the node that hears it.
pub(super) type Way = (usize, usize);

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
    rules: BTreeMap<Way, Rule>,
    switched_off: BTreeSet<usize>,
}

impl Links {
    pub fn new(in_range: Pairs, quality: Quality) -> Self {
        Self { in_range, quality, rules: BTreeMap::new(), switched_off: BTreeSet::new() }
    }

    pub fn set(&mut self, way: Way, rule: Rule) {
        match rule {
            Rule::Natural => self.rules.remove(&way),
            _ => self.rules.insert(way, rule),
        };
    }

    pub fn set_both(&mut self, (a, b): Way, rule: Rule) {
        self.set((a, b), rule);
        self.set((b, a), rule);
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
    pub fn joins(&self, (a, b): Way) -> bool {
        self.in_range.contains(&(a.min(b), a.max(b)))
            || [(a, b), (b, a)].iter().any(|way| self.rules.contains_key(way))
    }

    pub fn cuts(&self) -> impl Iterator<Item = Way> {
        self.rules.iter().filter(|(_, rule)| **rule == Rule::Cut).map(|(&way, _)| way)
    }

    /// Every way that frames can take now.
    pub fn open(&self) -> BTreeMap<Way, Quality> {
        let near = self.in_range.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
        let is_on = |node: &usize| !self.switched_off.contains(node);
        let quality = |way: Way| match self.rules.get(&way).unwrap_or(&Rule::Natural) {
            Rule::Natural => Some((way, self.quality)),
            Rule::Cut => None,
            Rule::Forced(quality) => Some((way, *quality)),
        };
        near.chain(self.rules.keys().copied())
            .filter(|(from, to)| is_on(from) && is_on(to))
            .filter_map(quality)
            .collect()
    }
}
