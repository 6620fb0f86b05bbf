//! Fills updates from the queues.

use super::super::table::INFINITE;
use super::super::wire::Draft;
use super::{Incremental, Node, Priority};
use crate::routing::{Context, Message};

impl Incremental {
    /// Sends an update if a hello or anything else is due.
    pub(super) fn send_update(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        let now = cx.now();
        let hello = cx.hello_is_due();
        let due = Priority::ALL.map(|priority| self.outbox.is_due(now, priority));
        if !hello && due == [false; Priority::COUNT] {
            return;
        }
        // A short frame is the least likely to collide, so what is most urgent travels alone.
        let alone = !hello && due == [true, false, false];
        let priorities = &Priority::ALL[..if alone { 1 } else { Priority::COUNT }];
        let mut draft = Draft::new(&cx.hello(), self.sequence);
        let capacity = draft.capacity(cx.max_message());
        let mut items = [0; Priority::COUNT];
        for &priority in priorities {
            let before = draft.items();
            let limit = capacity.min(before + self.outbox.open(now, priority));
            self.fill(cx, node, &mut draft, priority, limit);
            items[priority as usize] = draft.items() - before;
        }
        let kind = kind(&draft);
        let bytes = draft.encode(node.me, self.change_log.version());
        self.outbox.charge(bytes.len(), items, hello);
        cx.send(Message::broadcast(kind, bytes));
        for &priority in priorities {
            if self.has_more(priority) {
                self.outbox.wake(cx, priority);
            }
        }
    }

    /// Adds items until the draft has `limit`. Each kind gets a share, so that none can starve the
    /// others.
    fn fill(
        &mut self,
        cx: &Context<'_>,
        node: &mut Node,
        draft: &mut Draft,
        priority: Priority,
        limit: usize,
    ) {
        let room = |draft: &Draft| limit - draft.items();
        if let Some(queue) = self.outbox.requests(priority) {
            let share = room(draft).div_ceil(4).min(queue.len());
            draft.requests.extend(queue.drain(..share).map(|(_, request)| request));
        }
        let share = room(draft).div_ceil(4);
        draft.replay_requests.extend(self.neighbours.take_replay_requests(priority).take(share));
        let replays = draft.replay.is_none() && self.change_log.replay_priority() == Some(priority);
        let share = room(draft) - if replays { room(draft) / 3 } else { 0 };
        let next = || self.change_log.next_change(cx.now(), node.me, &mut node.table, priority);
        let earlier = draft.changes.len();
        draft.changes.extend(std::iter::from_fn(next).take(share));
        if draft.changes[earlier..].iter().any(|entry| entry.cost == INFINITE) {
            self.plan_purge(cx, &node.config);
        }
        if replays {
            draft.replay = self.change_log.replay(&node.table, room(draft));
        }
    }

    fn has_more(&mut self, priority: Priority) -> bool {
        self.change_log.has_changes(priority)
            || self.change_log.replay_priority() == Some(priority)
            || self.neighbours.has_replay_requests(priority)
            || self.outbox.requests(priority).is_some_and(|queue| !queue.is_empty())
    }
}

/// For statistics, an update is named after the thesis's message that does the same job.
fn kind(draft: &Draft) -> &'static str {
    if draft.changes.iter().any(|entry| entry.cost == INFINITE) {
        "error"
    } else if draft.replay.is_some() {
        "full_dump"
    } else if !draft.changes.is_empty() {
        "update"
    } else if draft.items() > 0 {
        "request"
    } else {
        "hello"
    }
}
