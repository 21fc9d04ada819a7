//! The forms that a pool had before its recent changes, and the buckets that have moved since.

use std::sync::Arc;

use model::pool::{self, ChangeId};

use crate::next_hop::buckets::{BUCKETS, Buckets, Draw};
use crate::next_hop::named::NamedPool;

/// The bit beside a member's position that marks a bucket as moving.
pub const MOVING: u16 = 1 << 15;

pub struct Form {
    change: ChangeId,
    draw: Draw,
    /// The buckets of this form. One is moving if any later form gives it to another member, even
    /// if it has come back since.
    pub previous: Arc<Buckets>,
    /// The part of the buckets that is moving.
    pub moving: f64,
}

/// The forms of one pool, from the newest.
pub struct Forms {
    members: Arc<pool::Pool>,
    all: Vec<Form>,
}

impl Forms {
    /// `known` are the forms that the pool had before, which spare most of the draws.
    pub fn of(named: &NamedPool, known: Option<&Arc<Forms>>) -> Arc<Forms> {
        if let Some(same) = known.filter(|known| known.members == named.members) {
            return same.clone();
        }
        let mut all = Vec::<Form>::new();
        for change in pool::changes(&named.members).into_iter().rev() {
            let (next_draw, next) = match all.last() {
                Some(next) => (&next.draw, &next.previous),
                None => (&named.draw, &named.draw.buckets),
            };
            let own = known.and_then(|known| known.all.iter().find(|form| form.change == change));
            let weights = pool::weights_before(&named.members, change);
            let similar = own.map_or(next_draw, |own| &own.draw);
            let draw = Draw::new(&named.members, &weights, Some(similar));
            let mark = |(&own, &next)| if own == next { own } else { own | MOVING };
            let previous: Arc<[u16]> = draw.buckets.iter().zip(&**next).map(mark).collect();
            let moving = previous.iter().filter(|&bucket| bucket & MOVING != 0).count();
            all.push(Form {
                change,
                draw,
                previous: previous.try_into().expect("it has that length"),
                moving: moving as f64 / BUCKETS as f64,
            });
        }
        Arc::new(Forms { members: named.members.clone(), all })
    }

    /// The form before the first change after `settled`, if there has been one.
    pub fn since(&self, settled: ChangeId) -> Option<&Form> {
        self.all.iter().rfind(|form| form.change > settled)
    }
}
