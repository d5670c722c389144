//! Which method answers a problem, and why.

use crate::estimate::{Method, Settings};
use crate::failure::Outcome;
use crate::matrix::recursion::Ranked;
use crate::matrix::structure::{Part, Structure};
use crate::matrix::{Matrix, Role};
use crate::watch::Watch;
use crate::{either_rank, montecarlo, sweep};

/// Up to this many bounded or observed sites, a spec is written out as a dense matrix.
pub const DENSE_SITES: usize = 4000;
pub const NEIGHBOURS: usize = 30;
/// A sparse precision up to this size is inverted, since the dense methods can do more with it.
const INVERTED: usize = 64;

pub struct Plan<'a> {
    pub matrix: &'a Matrix<'a>,
    pub role: Role,
    pub structure: Structure,
}

/// How a part of the law is held while it is solved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Route {
    Markov,
    RankOne,
    RankTwo,
    Dense,
    Sparse,
    Vecchia,
}

/// The plan of the hardest part, and the cost of all.
#[derive(Clone, Debug, PartialEq)]
pub struct Description {
    pub method: Method,
    pub structure: &'static str,
    pub rank: Option<usize>,
    pub blocks: usize,
    pub reason: &'static str,
    /// For one probability on one thread, within a factor of ten.
    pub seconds: f64,
}

impl<'a> Plan<'a> {
    /// The matrix must have passed `Matrix::validate`.
    pub fn new(matrix: &'a Matrix<'a>, role: Role, settings: &Settings, watch: &Watch) -> Outcome<Self> {
        let structure = Structure::of(matrix, role, settings.tolerance(sweep::TOLERANCES[0]), watch)?;
        let structure = if settings.method == Some(Method::MonteCarlo) { structure.into_one_part() } else { structure };
        Ok(Self { matrix, role, structure })
    }

    pub fn route(&self, part: &Part, settings: &Settings) -> Route {
        match part.exact.as_ref().map(|exact| &exact.recursion) {
            Some(Ranked::One(recursion)) if recursion.is_markov() => Route::Markov,
            Some(Ranked::One(_)) => Route::RankOne,
            Some(Ranked::Two(_)) => Route::RankTwo,
            None => self.sampling_route(part.indices.len(), settings),
        }
    }

    /// The route of `n` coordinates under Monte Carlo.
    pub fn sampling_route(&self, n: usize, settings: &Settings) -> Route {
        match (self.matrix, self.role) {
            (Matrix::Sparse(_) | Matrix::Tridiagonal { .. }, Role::Precision) if n > INVERTED => Route::Sparse,
            (Matrix::Kernel(_) | Matrix::Arma(_), Role::Covariance) if n > DENSE_SITES || settings.neighbours.is_some() => Route::Vecchia,
            _ => Route::Dense,
        }
    }

    pub fn describe(&self, settings: &Settings) -> Description {
        let parts = &self.structure.parts;
        let seconds = |part: &Part| {
            let n = part.indices.len() as f64;
            let draws = settings.draws.unwrap_or(montecarlo::affordable_draws(part.indices.len())) as f64;
            n * match self.route(part, settings) {
                _ if settings.method == Some(Method::Hierarchical) => 1e-10 * (settings.terms.unwrap_or(128) as f64).powi(3),
                Route::Markov => 2e-6,
                Route::RankOne => 2e-5,
                Route::RankTwo => 1e-3,
                Route::Dense => draws * (5e-9 + 2e-11 * n) + 2e-10 * n * n,
                Route::Sparse => draws * 1.5e-8,
                Route::Vecchia => draws * 1.5e-9 * settings.neighbours.unwrap_or(NEIGHBOURS) as f64,
            }
        };
        let hardest = parts.iter().max_by_key(|part| self.route(part, settings));
        let forks = hardest.and_then(|part| part.exact.as_ref()).is_some_and(|exact| either_rank!(&exact.recursion, r => !r.is_chain()));
        let blocks = self.structure.blocks;
        let (structure, rank) = match hardest.map(|part| self.route(part, settings)) {
            None => ("constants", Some(0)),
            Some(Route::Markov) if blocks == self.matrix.size() => ("independent coordinates", Some(0)),
            Some(Route::Markov) => (if forks { "Markov forest" } else { "Markov chain" }, Some(1)),
            Some(Route::RankOne) => ("quasiseparable", Some(1)),
            Some(Route::RankTwo) => ("quasiseparable", Some(2)),
            Some(Route::Dense) => ("dense", None),
            Some(Route::Sparse) => ("sparse precision", None),
            Some(Route::Vecchia) => ("Vecchia's approximation", None),
        };
        let (method, reason) = match (settings.method, rank) {
            (Some(method), _) => (method, "This method was asked for."),
            (None, Some(_)) => (Method::Sweep, "The matrix has a recursion on at most two numbers, which the sweep integrates in O(N)."),
            (None, None) => (Method::MonteCarlo, "No structure of rank 1 or 2 fits the matrix within the tolerance."),
        };
        Description { method, structure, rank, blocks, reason, seconds: parts.iter().map(seconds).sum() }
    }
}
