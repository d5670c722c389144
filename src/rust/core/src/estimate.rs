//! What a method is asked for, and what it answers. All coordinates are measured from their means.

use crate::failure::{Failure, Outcome};
use crate::observable::{Factor, Functions, Scaled, Term};
use crate::score::Derivatives;
use crate::tolerance::Tolerance;
use crate::watch::Watch;
use faer::Mat;

/// The methods as the user names them, from the most exact to the least.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    #[default]
    Sweep,
    Hierarchical,
    MonteCarlo,
}

/// What draws have to do with a result. Of several parts, the last kind here counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sampling {
    #[default]
    None,
    /// The whole error changes with the seed, so that averaging runs reduces it.
    Unbiased,
    /// Part of the error would be there under any seed, as that of windows is.
    Biased,
    /// The same, and each draw is the end of a Markov chain. Those are costly, but independent of one another.
    Chains,
}

/// `None` leaves a setting to the method.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    pub family: Option<Family>,
    pub tol: Option<f64>,
    /// How many times their default tolerance the exact methods may take, where the result hardly counts.
    pub slack: Option<f64>,
    /// Whether `tol` is for log(1 - P), which the caller takes from P.
    pub subtracts: bool,
    pub terms: Option<usize>,
    pub draws: Option<usize>,
    pub neighbours: Option<usize>,
    /// The bias in log P that a map's neighbours may leave, in place of a share of `tol`. If it is infinite, as for a
    /// gradient that only steers an optimiser, little is spent on measuring it.
    pub bias: Option<f64>,
    pub seed: u64,
}

impl Settings {
    pub fn ignores_bias(&self) -> bool {
        self.bias == Some(f64::INFINITY)
    }

    /// The user's tolerance, or else `default` times max(1, |log P|).
    pub fn tolerance(&self, default: f64) -> Tolerance {
        self.tol.map_or(Tolerance::Relative(default * self.slack.unwrap_or(1.0)), Tolerance::Absolute)
    }

    /// The error in log P at which drawing may stop, given a `tol` and an estimate of log P. Where P is small, a rough
    /// value gives all the digits that are wanted of 1 - P: an error e in log P moves it by P (exp(e) - 1).
    pub fn goal(&self, log_probability: f64) -> Option<f64> {
        let odds_against = if self.subtracts && log_probability.is_finite() {
            (-log_probability).exp_m1().max(1.0)
        } else {
            1.0
        };
        self.tol.map(|tol| tol.max((tol * odds_against).ln_1p()))
    }
}

/// What is wanted beside log P.
#[derive(Clone, Copy, Default)]
pub struct Wanted<'a> {
    /// The result must be a smooth function of the problem.
    pub smooth: bool,
    /// The chance of leaving the box, in place of P.
    pub complement: bool,
    pub volume: bool,
    pub moments: bool,
    pub covariance: bool,
    /// With the moments: the covariances of the coordinates that a sparse precision joins, or of those up to this many
    /// places apart along a recursion. Zero asks for none.
    pub pairs: usize,
    /// With the gradient: that in the matrix too. A method that has no way to it gives what the caller needs for it:
    /// `pairs`, or with the covariance, its `blocks`.
    pub in_matrix: bool,
    /// With the moments of a factor model that is all one part.
    pub factor_slopes: Option<FactorNumbers>,
    pub gradient: bool,
    pub draws: usize,
    pub terms: &'a [Term],
    pub functions: Option<&'a dyn Functions>,
}

/// The numbers in which a factor model's derivatives are wanted.
#[derive(Clone, Copy, PartialEq)]
pub enum FactorNumbers {
    VariancesAndLoadings,
    Entries,
}

impl Wanted<'_> {
    /// Whether a sampler must average anything beside its weights.
    pub fn has_means(&self) -> bool {
        self.moments || self.gradient || !self.terms.is_empty()
    }

    /// For the methods that know only each coordinate's own law.
    pub fn check_marginal(&self) -> Outcome<()> {
        if self.terms.is_empty() && self.draws == 0 && !self.covariance {
            return Ok(());
        }
        Err(Failure::Unsupported("it gives only probabilities, marginal moments and gradients"))
    }
}

/// All that a method needs besides the law and the box.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub wanted: Wanted<'a>,
    pub settings: Settings,
    pub watch: &'a Watch,
}

impl<'a> Job<'a> {
    pub fn with_terms<'b>(&self, terms: &'b [Term]) -> Job<'b>
    where
        'a: 'b,
    {
        Job { wanted: Wanted { terms, ..self.wanted }, ..*self }
    }

    /// The terms with each factor replaced or dropped.
    pub fn map_factors(&self, map: impl Fn(&Factor) -> Option<Factor>) -> Vec<Term> {
        let each =
            |term: &Term| Term { join: term.join, factors: term.factors.iter().filter_map(&map).collect() };
        self.wanted.terms.iter().map(each).collect()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Marginal {
    pub mean: f64,
    pub variance: f64,
    pub mean_error: f64,
    pub variance_error: f64,
    /// How far the mean lies above the lower bound or, if negative, below the upper one. Far in a tail this has digits
    /// that `mean` lacks. Zero where it is not known.
    pub inset: f64,
    /// The share of the errors that changes with the seed.
    pub random_share: f32,
}

impl Marginal {
    /// Adds the errors of a law of this sd whose density is off by this share, which moves a mean by about as many sds.
    pub fn add_error(&mut self, relative: f64, sd: f64) {
        self.mean_error += relative * sd;
        self.variance_error += 10.0 * relative * sd * sd;
    }

    /// Of a multiple of the coordinate.
    pub fn times(self, factor: f64) -> Self {
        Self {
            mean: factor * self.mean,
            variance: factor * self.variance * factor,
            mean_error: factor.abs() * self.mean_error,
            variance_error: factor * self.variance_error * factor,
            inset: factor * self.inset,
            ..self
        }
    }
}

/// The derivatives of log P in a coordinate's bounds. An observed value shares its derivative between them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Slopes {
    pub lower: f64,
    pub upper: f64,
}

impl Slopes {
    pub fn shared(derivative: f64) -> Self {
        Self { lower: 0.5 * derivative, upper: 0.5 * derivative }
    }

    /// Moving the mean is moving both bounds the other way.
    pub fn in_mean(&self) -> f64 {
        -(self.lower + self.upper)
    }
}

/// The covariance of two coordinates.
#[derive(Clone, Copy, Debug)]
pub struct Pair {
    pub coordinates: [u32; 2],
    pub covariance: f64,
    /// Monte Carlo's.
    pub error: f64,
}

impl Pair {
    pub fn exact(i: usize, j: usize, covariance: f64) -> Self {
        Self { coordinates: [i as u32, j as u32], covariance, error: 0.0 }
    }
}

/// Coordinates that were sampled together, with the results of each independent group of draws.
#[derive(Clone, Debug)]
pub struct Block {
    pub coordinates: Vec<usize>,
    pub groups: Vec<Group>,
}

/// The means and the derivatives in them are measured from those of all draws.
#[derive(Clone, Debug)]
pub struct Group {
    pub means: Vec<f64>,
    pub in_means: Vec<f64>,
    pub covariance: Mat<f64>,
}

/// What was not wanted is empty.
#[derive(Clone, Debug, Default)]
pub struct Estimate {
    /// With the density of each observed coordinate.
    pub log_probability: f64,
    pub error: f64,
    /// The part of `error` that changes with the seed.
    pub random_error: f64,
    /// The least exact method that ran.
    pub family: Family,
    pub path: &'static str,
    pub sampling: Sampling,
    /// The Monte Carlo weights are degenerate or heavy-tailed.
    pub unreliable: bool,
    /// Half the log determinant of the covariance, where the method came by it.
    pub log_volume: Option<f64>,
    pub volume_error: f64,
    pub marginals: Vec<Marginal>,
    pub covariance: Option<Mat<f64>>,
    /// In place of their entries of `covariance`.
    pub blocks: Vec<Block>,
    /// Each once. Those that are left out have no covariance to speak of.
    pub pairs: Vec<Pair>,
    pub in_matrix: Option<Derivatives>,
    /// The variances first and then each factor's loadings, each with the mean size of its terms.
    pub factor_slopes: Vec<[f64; 2]>,
    /// On the lower triangle, by place in the part. With them, `factor_slopes` has only the variances.
    pub entry_slopes: Option<Mat<f64>>,
    pub slopes: Vec<Slopes>,
    /// With `Wanted::in_matrix`, for each coordinate: Monte Carlo's error in either of its slopes.
    pub slope_errors: Vec<f64>,
    pub expectations: Vec<Scaled>,
    /// One draw a row.
    pub draws: Option<Mat<f64>>,
    /// The effective number of independent draws behind those returned, unless they are exact.
    pub pool: Option<f64>,
    /// How far a mean under the law that the draws follow may be from the true one, in its standard deviations.
    pub draw_bias: f64,
    /// The hierarchical solver's M and its number of merges.
    pub tree: Option<(usize, usize)>,
}

impl Estimate {
    /// Notes that the method of another result had a part in this one.
    pub fn credit(&mut self, other: &Self) {
        (self.family, self.path) = (self.family, self.path).max((other.family, other.path));
        self.sampling = self.sampling.max(other.sampling);
    }

    /// The part of `error` that another seed would repeat.
    pub fn bias(&self) -> f64 {
        if self.error.is_finite() {
            (self.error - self.random_error).max(0.0)
        } else {
            self.error
        }
    }
}
