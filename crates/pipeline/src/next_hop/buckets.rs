//! Gives a pool's buckets out by weighted rendezvous hashing on the names of its members.
//!
//! Each member draws a number for each bucket, and the least draw wins. So the order of the members
//! does not matter, forwarders that share nothing agree, and a change moves only the buckets that
//! it must. A fleet is upgraded one host at a time, so the draws must never change.

use std::sync::Arc;

use model::pool::Pool;

pub const BUCKETS: usize = 1 << 16;

/// The position of each bucket's member in its pool.
pub type Buckets = [u16; BUCKETS];

#[derive(Clone, Copy, PartialEq)]
struct Player {
    key: u64,
    weight: u16,
}

/// The finalizer of SplitMix64.
fn mix(mut x: u64) -> u64 {
    x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ x >> 31
}

/// `-ln(x)` for `x` in (0, 1], by operations that give the same bits on every machine.
fn minus_ln(x: f64) -> f64 {
    let halvings = 1022 - (x.to_bits() >> 52) as i32;
    let fraction = f64::from_bits(x.to_bits() & ((1 << 52) - 1) | 1022 << 52);
    let z = (1.0 - fraction) / (1.0 + fraction);
    let series =
        [11.0, 9.0, 7.0, 5.0, 3.0, 1.0].iter().fold(0.0, |sum, odd| sum * z * z + 1.0 / odd);
    f64::from(halvings) * std::f64::consts::LN_2 + 2.0 * z * series
}

impl Player {
    fn all(pool: &Pool, weights: &[u16]) -> Vec<Player> {
        let key = |name: &str| name.bytes().fold(0, |key, byte| mix(key ^ u64::from(byte)));
        pool.keys()
            .zip(weights)
            .map(|(name, &weight)| Player { key: key(name.as_str()), weight })
            .collect()
    }

    /// The player's draw, which is exponential with its weight as the rate, unless that is surely
    /// above `best`. A player without weight draws nothing.
    fn draw(self, bucket: usize, best: f64) -> Option<f64> {
        let bits = mix(self.key.wrapping_add((bucket as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)));
        let uniform = ((bits >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
        let weight = f64::from(self.weight);
        (uniform <= 1.001 * best * weight).then(|| minus_ln(1.0 - uniform) / weight)
    }
}

/// The bucket of a flow with this hash.
#[inline(always)]
pub fn of(hash: u64) -> usize {
    (hash >> 48) as usize
}

/// The buckets of one form of a pool.
pub struct Draw {
    players: Vec<Player>,
    pub buckets: Arc<Buckets>,
}

impl Draw {
    /// `weights` has an entry for each member, and some must be above 0. If the draw of a similar
    /// form is given, only the members that differ draw again.
    pub fn new(pool: &Pool, weights: &[u16], similar: Option<&Draw>) -> Draw {
        let players = Player::all(pool, weights);
        let buckets = match similar {
            Some(same) if same.players == players => same.buckets.clone(),
            _ => give_out(&players, similar),
        };
        Draw { players, buckets }
    }
}

fn give_out(players: &[Player], before: Option<&Draw>) -> Arc<Buckets> {
    let earlier = before.map_or(&[][..], |draw| &draw.players);
    let position = |player| players.iter().position(|own| own == player);
    let kept: Vec<_> = earlier.iter().map(position).collect();
    let everyone = Vec::from_iter(0..players.len());
    let mut newcomers = everyone.clone();
    newcomers.retain(|&at| !kept.contains(&Some(at)));

    let winner = |bucket: usize| {
        let holder = before.and_then(|draw| kept[usize::from(draw.buckets[bucket])]);
        let rivals = if holder.is_some() { &newcomers } else { &everyone };
        let mut best = (f64::INFINITY, holder.unwrap_or(0));
        for &at in holder.iter().filter(|_| !rivals.is_empty()).chain(rivals) {
            if let Some(draw) = players[at].draw(bucket, best.0).filter(|&draw| (draw, at) < best) {
                best = (draw, at);
            }
        }
        best.1 as u16
    };
    (0..BUCKETS).map(winner).collect::<Arc<[_]>>().try_into().expect("it has that length")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pool(members: &[(&str, u16)]) -> Pool {
        let member = |&(name, weight): &(&str, u16)| {
            (name.parse().unwrap(), format!("a*{weight}").parse().unwrap())
        };
        members.iter().map(member).collect()
    }

    fn draw(pool: &Pool, similar: Option<&Draw>) -> Draw {
        Draw::new(pool, &model::pool::weights(pool), similar)
    }

    fn owners(pool: &Pool) -> Vec<String> {
        let names = Vec::from_iter(pool.keys());
        draw(pool, None).buckets.iter().map(|&at| names[usize::from(at)].to_string()).collect()
    }

    #[test]
    fn shares_follow_the_weights() {
        let owners = owners(&pool(&[("r1", 1), ("r2", 2), ("r3", 7)]));
        for (name, share) in [("r1", 0.1), ("r2", 0.2), ("r3", 0.7)] {
            let own = owners.iter().filter(|owner| *owner == name).count();
            assert!((own as f64 / BUCKETS as f64 - share).abs() < 0.01, "{name} has {own}");
        }
    }

    #[test]
    fn a_change_of_one_member_moves_buckets_only_to_it_or_from_it() {
        let before = owners(&pool(&[("r1", 1), ("r2", 2), ("r3", 1)]));
        for changed in [&[("r1", 1), ("r3", 1)][..], &[("r1", 1), ("r2", 5), ("r3", 1)]] {
            let after = owners(&pool(changed));
            assert_ne!(before, after);
            assert!(
                before
                    .iter()
                    .zip(&after)
                    .all(|(old, new)| old == new || old == "r2" || new == "r2")
            );
        }
    }

    #[test]
    fn the_buckets_do_not_depend_on_how_a_pool_came_about() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut last = draw(&pool(&[("a", 1)]), None);
        for _ in 0..20 {
            let members =
                ["a", "b", "c", "d", "e"].map(|name| (name, [1, 1, 1, 300][rng.usize(..4)]));
            let next = pool(&members[rng.usize(..2)..rng.usize(3..6)]);
            last = draw(&next, Some(&last));
            assert!(last.buckets == draw(&next, None).buckets);
        }
    }

    #[test]
    fn a_draining_member_leaves_the_buckets_as_a_removed_one_does() {
        let mut drained = pool(&[("a", 1), ("b", 2), ("c", 1)]);
        drained.first_entry().unwrap().get_mut().is_draining = true;
        assert!(owners(&drained) == owners(&pool(&[("b", 2), ("c", 1)])));
    }

    #[test]
    fn the_draws_keep_their_golden_values() {
        let buckets = draw(&pool(&[("r1", 1), ("r2", 2), ("a-longer-name", 3)]), None).buckets;
        assert_eq!(
            buckets.iter().fold(0, |sum, &at| mix(sum ^ u64::from(at))),
            16_912_432_657_775_843_412
        );
    }
}
