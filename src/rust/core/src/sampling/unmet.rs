//! What a term of H may hold where no draw has been. Replicates that all miss an event agree with one another, so
//! their spread cannot stand for it.

use super::hazards::MISSED;
use crate::ep::rough::Spread;
use crate::interval::Interval;
use crate::observable::{Factor, Join, Scaled, Tables, Term};

/// The user's functions are tabulated within this many sds of a coordinate's mean given the box. The sd is
/// the one before truncation.
pub const REACH: f64 = 10.0;
/// To find values that no draw met, a function is evaluated at the middles of this many equal cells across
/// its table's range. The cells are also split at the table's own cuts.
const CELLS: usize = 40;

/// The least and the greatest value of a factor among the draws.
#[derive(Clone, Copy, Debug)]
pub struct Seen(f64, f64);

impl Seen {
    pub const NOTHING: Self = Self(f64::INFINITY, f64::NEG_INFINITY);

    pub fn add(&mut self, value: f64) {
        self.merge(Self(value, value));
    }

    /// Factor by factor. No list may be longer than the first.
    pub fn merged<'a>(mut lists: impl Iterator<Item = &'a [Self]>) -> Vec<Self> {
        let mut all = lists.next().unwrap_or_default().to_vec();
        lists.for_each(|list| all.iter_mut().zip(list).for_each(|(seen, also)| seen.merge(*also)));
        all
    }

    pub fn range(&self) -> f64 {
        (self.1 - self.0).max(0.0)
    }

    fn merge(&mut self, other: Self) {
        *self = Self(self.0.min(other.0), self.1.max(other.1));
    }

    fn size(&self) -> f64 {
        self.0.abs().max(self.1.abs())
    }
}

/// Zero, with an error for the part of a term's expectation that `draws` draws may have missed. `size` is the mean
/// absolute value that they found. `law` gives each coordinate's interval and spread.
pub fn unmet(
    term: &Term,
    seen: &[Seen],
    tables: &Tables,
    law: impl Fn(usize) -> (Interval, Spread),
    draws: f64,
    size: Scaled,
) -> Scaled {
    let chance = (MISSED / draws).min(1.0);
    let each = term
        .factors
        .iter()
        .zip(seen)
        .map(|(factor, seen)| (seen, missed(factor, seen, tables, law(factor.at), chance)));
    // A lattice puts nearly the same number of points beyond a jump in every replicate, so they share its rounding.
    let total = |unit: &dyn Fn(&Seen) -> f64| {
        let (beyond, jumps) = each.clone().fold((0.0, 0.0f64), |(sum, squares), (seen, [beyond, jump])| {
            (sum + beyond / unit(seen), squares.hypot(jump / unit(seen)))
        });
        beyond + chance * jumps
    };
    let bound = match term.join {
        Join::Sum => Scaled::exact(total(&|_| 1.0)),
        // A factor's mean size is taken as a quarter of its greatest.
        Join::Product if size.value > 0.0 => {
            Scaled { value: size.value * total(&|seen| 0.25 * seen.size()), ..size }
        }
        // The factors were never all non-zero at once.
        Join::Product => each.fold(Scaled::exact(chance), |bound, (seen, [beyond, _])| {
            bound * Scaled::exact(seen.size() + beyond / chance)
        }),
    };
    Scaled { value: 0.0, error: bound.value, ..bound }
}

/// The mean distance of a factor from the range of values that was seen, and that range's length if the factor jumps.
///
/// Truncation leaves a coordinate's tails no heavier than they were, so its density is taken as the normal one about
/// its new mean, with its old variance. Values that no draw met have no more than `chance` in all, and the farthest of
/// them count first.
fn missed(
    factor: &Factor,
    seen: &Seen,
    tables: &Tables,
    (interval, spread): (Interval, Spread),
    chance: f64,
) -> [f64; 2] {
    let (lower, upper) = spread.window(&interval, REACH);
    let mut cuts = tables.cuts(&[*factor], lower, upper);
    let jumps = cuts.len() > 2 && !tables.breaks(factor, (lower, upper)).is_empty();
    cuts.extend((1..CELLS).map(|i| lower + (upper - lower) * i as f64 / CELLS as f64));
    cuts.sort_by(f64::total_cmp);
    let log_mass = |cell: Interval| cell.from(spread.centre).times(spread.sd.recip()).truncated().log_mass();
    let cell = |pair: &[f64]| {
        let value = tables.value(factor, 0.5 * (pair[0] + pair[1]));
        let distance = (seen.0 - value).max(value - seen.1);
        (distance > 0.0 && pair[0] < pair[1])
            .then(|| (distance, (log_mass(Interval::new(pair[0], pair[1])) - log_mass(interval)).exp()))
    };
    let mut cells: Vec<(f64, f64)> = cuts.windows(2).filter_map(cell).collect();
    cells.sort_by(|a, b| b.0.total_cmp(&a.0));
    // The factor 2 allows for a mean that is only roughly known.
    let beyond = cells.iter().fold((0.0, chance), |(sum, left), &(distance, mass)| {
        (sum + distance * left.min(2.0 * mass), (left - 2.0 * mass).max(0.0))
    });
    [beyond.0, if jumps { seen.range() } else { 0.0 }]
}
