//! The derivatives of a small box's log likelihood, from the masses of its faces and their edges (Plackett, 1954).
//!
//! The derivative of the likelihood L in the covariance is half its second derivative in the mean. Observed values move
//! the other coordinates' means through their regression, and so take their share of both derivatives.

use super::{Direct, Found};
use crate::estimate::Slopes;
use crate::interval::Interval;
use crate::numeric::normal::{DENSITY_AT_ZERO, LOG_ROOT_2PI};
use crate::plackett::{exchange, Allowed, Square, Standard, MOST};

/// A box is left to the plan if its faces' terms cancel to an error of this many times the tolerance.
const CANCELLED: f64 = 100.0;

pub struct Derived {
    pub found: Found,
    /// In the covariance, if that was asked for.
    pub in_covariance: Square,
    /// The error of a slope is this times its coordinate's size, and that of an entry this times the two sizes.
    pub doubt: f64,
    pub sizes: [f64; MOST],
}

/// The derivatives of a standard box's mass, over that mass.
#[derive(Default)]
struct Faces {
    slopes: [Slopes; MOST],
    /// The second derivatives in the means.
    bends: Square,
    /// Of all terms together.
    error: f64,
}

impl Faces {
    /// `rounding` is that of the correlations.
    fn new(standard: &Standard, mass: f64, (aim, rounding): (f64, f64), with_bends: bool) -> Self {
        let (mut faces, mut error) = (Self::default(), 0.0);
        // A density over the mass, times the mass of the rest. `depth` is the sum of the squares in that density.
        let mut term = |density: f64, rest: &Standard, depth: f64| {
            let own = rest.within(Allowed { absolute: 0.0, relative: aim });
            error += density * (1.0 + depth) * (own.error + (16.0 * f64::EPSILON + rounding) * own.size);
            density * own.value.max(0.0)
        };
        for j in 0..standard.n {
            for (y, sign, density) in ends(standard.sides[j], mass.recip()) {
                let (rest, sds) = standard.given(j, y);
                let face = sign * term(density, &rest, y * y);
                *if sign < 0.0 { &mut faces.slopes[j].lower } else { &mut faces.slopes[j].upper } = face;
                faces.bends[j][j] -= y * face;
                for i in (0..j).filter(|_| with_bends) {
                    for (z, other, density) in ends(rest.sides[i], density / sds[i]) {
                        let edge = sign * other * term(density, &rest.given(i, z).0, y * y + z * z);
                        faces.bends[i][j] += edge;
                        faces.bends[j][i] += edge;
                        faces.bends[i][i] -= standard.correlations[i][j] * edge;
                        faces.bends[j][j] -= standard.correlations[i][j] * edge;
                    }
                }
            }
        }
        Self { error, ..faces }
    }
}

/// Each end of a side at which there is any density: its place, its sign in the mass, and that density times `scale`.
fn ends(side: Interval, scale: f64) -> impl Iterator<Item = (f64, f64, f64)> {
    let finite = [(side.lower, -1.0), (side.upper, 1.0)].into_iter().filter(|end| end.0.is_finite());
    finite
        .map(move |(x, sign)| (x, sign, DENSITY_AT_ZERO * (-0.5 * x * x).exp() * scale))
        .filter(|end| end.2 > 0.0)
}

impl Direct {
    /// `side` gives each coordinate's interval, measured from its mean.
    pub fn differentiate(&self, side: impl Fn(usize) -> Interval, in_covariance: bool) -> Option<Derived> {
        let (n, mut sides) = (self.n, [Interval::FREE; MOST]);
        (0..n).for_each(|k| sides[k] = side(k).times(self.scales[k]));
        let observed = || (0..n).filter(|&k| sides[k].is_observed());
        // It comes to hold the observed values' precision, minus the others' regression on them, and what that leaves.
        let (mut table, mut log_density) = (self.correlations, 0.0);
        for k in observed() {
            side(k).is_observed().then_some(())?;
            log_density += (self.scales[k] / table[k][k].sqrt()).ln() - LOG_ROOT_2PI;
            exchange(&mut table, k, n)?;
        }
        let leaning = |i: usize| observed().map(|k| table[i][k] * sides[k].lower).sum::<f64>();
        let (mut pulls, mut squares) = ([0.0; MOST], 0.0);
        for k in observed() {
            pulls[k] = leaning(k);
            squares += pulls[k] * sides[k].lower;
        }

        // The bounded coordinates given the observed ones. `moves` has the derivatives of their means in all means.
        let mut standard = Standard { n: 0, sides, correlations: table };
        let (mut names, mut moves) = ([0; MOST], [[0.0; MOST]; MOST]);
        for k in (0..n).filter(|&k| !sides[k].is_observed() && !sides[k].is_free()) {
            let (b, scale) = (standard.n, table[k][k].sqrt().recip());
            (standard.n, standard.sides[b]) = (b + 1, sides[k].from(-leaning(k)).times(scale));
            (names[b], moves[b][k], standard.correlations[b][b]) = (k, scale, 1.0);
            observed().for_each(|i| moves[b][i] = table[k][i] * scale);
            for a in 0..b {
                let correlation = table[k][names[a]] * scale * moves[a][names[a]];
                (standard.correlations[a][b], standard.correlations[b][a]) = (correlation, correlation);
            }
        }
        let (mass, mut found) = self.mass(&standard, [log_density, squares], &side)?;
        let (bounded, tolerance) = (standard.n, self.tolerance(standard.n).at(0.0));
        let faces = Faces::new(&standard, mass.value, (0.1 * tolerance, self.rounding), in_covariance);
        let size = 1.0
            + (0..bounded).map(|b| faces.slopes[b].in_mean().powi(2) + faces.bends[b][b].abs()).sum::<f64>();
        (faces.error <= CANCELLED * (tolerance + self.rounding) * size).then_some(())?;

        let through =
            |of: &dyn Fn(usize) -> f64, k: usize| (0..bounded).map(|b| of(b) * moves[b][k]).sum::<f64>();
        let (mut pushes, mut sizes) = ([0.0; MOST], [0.0; MOST]);
        for k in 0..n {
            pushes[k] = through(&|b| faces.slopes[b].in_mean(), k);
            sizes[k] = through(&|b| moves[b][k].signum(), k) * self.scales[k];
        }
        for (b, Slopes { lower, upper }) in faces.slopes.into_iter().enumerate().take(bounded) {
            let scale = moves[b][names[b]] * self.scales[names[b]];
            found.slopes[names[b]] = Slopes { lower: lower * scale, upper: upper * scale };
        }
        for k in observed() {
            found.slopes[k] = Slopes::shared(-(pulls[k] + pushes[k]) * self.scales[k]);
            sizes[k] += (table[k][k] * (1.0 + squares)).sqrt() * self.scales[k];
        }
        let mut slopes = [[0.0; MOST]; MOST];
        for i in (0..n).filter(|_| in_covariance) {
            let bent: [f64; MOST] = std::array::from_fn(|a| through(&|b| faces.bends[a][b], i));
            for j in 0..=i {
                let precision =
                    if sides[i].is_observed() && sides[j].is_observed() { table[i][j] } else { 0.0 };
                let of_pulls = pulls[i] * (pulls[j] + pushes[j]) + pushes[i] * pulls[j];
                slopes[i][j] =
                    0.5 * (through(&|a| bent[a], j) + of_pulls - precision) * self.scales[i] * self.scales[j];
                slopes[j][i] = slopes[i][j];
            }
        }
        let doubt = faces.error + size * (found.error + 10.0 * self.rounding);
        Some(Derived { found, in_covariance: slopes, doubt, sizes })
    }

    /// An entry of the covariance, whichever role the matrix has.
    pub fn covariance(&self, i: usize, j: usize) -> f64 {
        self.correlations[i][j] / self.scales[i] / self.scales[j]
    }
}
