//! What a method is asked for, and what it answers. All coordinates are measured from their means.

use crate::observable::{Factor, Functions, Scaled, Term};
use crate::tolerance::Tolerance;
use crate::watch::Watch;
use faer::Mat;

/// From the most exact to the least.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Method {
    #[default]
    Sweep,
    Hierarchical,
    MonteCarlo,
}

/// `None` leaves a setting to the method.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    pub method: Option<Method>,
    pub tol: Option<f64>,
    pub terms: Option<usize>,
    pub draws: Option<usize>,
    pub neighbours: Option<usize>,
    pub seed: u64,
}

impl Settings {
    /// The user's tolerance, or else `default` times max(1, |log P|).
    pub fn tolerance(&self, default: f64) -> Tolerance {
        self.tol.map_or(Tolerance::Relative(default), Tolerance::Absolute)
    }
}

/// What is wanted beside log P.
#[derive(Clone, Copy, Default)]
pub struct Wanted<'a> {
    /// The result must be a smooth function of the problem.
    pub smooth: bool,
    pub volume: bool,
    pub moments: bool,
    pub covariance: bool,
    pub gradient: bool,
    pub draws: usize,
    pub terms: &'a [Term],
    pub functions: Option<&'a dyn Functions>,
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
}

impl Marginal {
    /// With the errors of a law whose density is off by this share, which moves a mean by about as many sds.
    /// In a far tail the law is narrower than the scale on which it was fitted, so that counts if it is larger.
    pub fn with_relative_error(self, relative: f64, fitted_sd: f64) -> Self {
        let sd = self.variance.sqrt().max(fitted_sd);
        let mean_error = relative * sd + 4.0 * f64::EPSILON * self.mean.abs();
        Self { mean_error, variance_error: 10.0 * relative * sd * sd, ..self }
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

/// What was not wanted is empty.
#[derive(Clone, Debug, Default)]
pub struct Estimate {
    /// With the density of each observed coordinate.
    pub log_probability: f64,
    pub error: f64,
    pub method: Method,
    /// The Monte Carlo weights are degenerate or heavy-tailed.
    pub unreliable: bool,
    /// Half the log determinant of the covariance, where the method came by it.
    pub log_volume: Option<f64>,
    pub marginals: Vec<Marginal>,
    pub covariance: Option<Mat<f64>>,
    pub slopes: Vec<Slopes>,
    pub expectations: Vec<Scaled>,
    /// One draw a row.
    pub draws: Option<Mat<f64>>,
    /// The effective size of the pool that the draws were resampled from, unless they are exact.
    pub pool: Option<f64>,
    /// For draws from Vecchia's approximation, the neighbours that would reveal its bias.
    pub finer: Option<usize>,
    /// The hierarchical solver's M and its number of merges.
    pub tree: Option<(usize, usize)>,
}

/// The error of a value under Vecchia's approximation, from it and the same under more neighbours, each with its
/// own error. If they at least halve the bias, it is at most twice the change.
pub fn with_bias((value, error): (f64, f64), (finer, finer_error): (f64, f64)) -> f64 {
    error.hypot(finer_error) + if value == finer { 0.0 } else { 2.0 * (value - finer).abs() }
}
