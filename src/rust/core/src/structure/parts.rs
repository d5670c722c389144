//! A law as independent parts, each with a recursion where one exists. `search` finds them.

use super::factored::Factored;
use super::latent::Latent;
use super::misfit::Misfit;
use super::recursion::Ranked;
use crate::either_rank;
use crate::failure::Outcome;
use crate::linalg::square_root::MOST_ROWS;
use crate::model::{Matrix, Role};
use crate::numeric::dense;
use crate::numeric::pivot::{check_precision, SEMIDEFINITE};
use crate::watch::Watch;

/// A recursion for a part of the law.
#[derive(Clone, Debug)]
pub struct Exact {
    pub recursion: Ranked,
    pub misfit: Misfit,
    /// The same law as a model of one or two factors, if it is one.
    pub latent: Option<Latent>,
    /// Whether each coordinate depends on its parent alone.
    pub is_markov: bool,
}

impl Exact {
    pub fn new(recursion: Ranked) -> Self {
        let is_markov = either_rank!(&recursion, r => r.is_markov());
        Self { recursion, misfit: Misfit::default(), latent: None, is_markov }
    }

    pub fn inverse(self, mut order: Vec<usize>) -> (Vec<usize>, Self) {
        order.reverse();
        (order, Self { misfit: self.misfit, ..Self::new(self.recursion.inverse()) })
    }

    /// Whether it has rank 2, and whether it is Markov. Blocks that agree in both can share a part.
    fn class(&self) -> (bool, bool) {
        (matches!(self.recursion, Ranked::Two(_)), self.is_markov)
    }
}

/// Coordinates that are independent of all others, in the order of their recursion.
#[derive(Clone, Debug)]
pub struct Part {
    pub indices: Vec<usize>,
    pub exact: Option<Exact>,
    /// For a precision without a recursion, once `Structure::verify` has factored it.
    pub factored: Option<Factored>,
    /// For a covariance without a recursion: a model of three factors or more, and its misfit.
    pub factors: Option<(Latent, f64)>,
}

impl Part {
    pub fn new(indices: Vec<usize>, exact: Option<Exact>) -> Self {
        Self { indices, exact, factored: None, factors: None }
    }

    /// Its model of any number of factors.
    pub fn latent(&self) -> Option<&Latent> {
        self.exact.as_ref().map_or(self.factors.as_ref().map(|own| &own.0), |exact| exact.latent.as_ref())
    }

    /// All of `n` coordinates, in their own order.
    pub fn whole(n: usize, exact: Option<Exact>) -> Self {
        Self::new((0..n).collect(), exact)
    }
}

/// A coordinate that is a multiple of another, or (with no other) constant.
#[derive(Clone, Copy, Debug)]
pub struct Alias {
    pub at: usize,
    pub of: Option<usize>,
    pub scale: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Structure {
    pub parts: Vec<Part>,
    pub aliases: Vec<Alias>,
    /// Independent blocks. Those with recursions of one class share a part.
    pub blocks: usize,
}

impl Structure {
    /// Checks that each part is definite enough for its role, and factors those of a precision that need it.
    pub fn verify(mut self, matrix: &Matrix, role: Role, watch: &Watch) -> Outcome<Self> {
        for Part { indices, exact, factored, factors } in &mut self.parts {
            let outcome = match (role, exact) {
                (Role::Precision, None) => {
                    Factored::new(matrix, indices, watch).map(|own| *factored = Some(own))
                }
                // A kernel's recursion comes from its parameters, and not from rounded entries.
                (Role::Precision, Some(exact)) if matrix.rounding() == 0.0 => {
                    let variances = either_rank!(&exact.recursion, r => r.variances());
                    check_precision(indices.iter().zip(variances).map(|(&k, v)| matrix.entry(k, k) * v), 3)
                        .map(drop)
                }
                (Role::Covariance, None) if factors.is_some() => Ok(()),
                (Role::Covariance, None) => check_covariance(matrix, indices, watch),
                (_, Some(_)) => Ok(()),
            };
            outcome.map_err(|failure| failure.among(indices))?;
        }
        Ok(self)
    }

    /// Forgets the blocks and their recursions.
    pub fn into_one_part(self) -> Self {
        let mut indices: Vec<usize> = self.parts.into_iter().flat_map(|part| part.indices).collect();
        indices.sort_unstable();
        let parts = if indices.is_empty() { Vec::new() } else { vec![Part::new(indices, None)] };
        Self { parts, ..self }
    }

    pub fn add(&mut self, mut indices: Vec<usize>, exact: Option<Exact>) {
        self.blocks += 1;
        let Some(exact) = exact else {
            indices.sort_unstable();
            return self.parts.push(Part::new(indices, None));
        };
        // The parts that may grow stay in front. A factor model keeps its part to itself, and so does a block that
        // is small enough to be integrated as a polytope.
        let alone = |indices: &[usize], exact: &Exact| {
            exact.latent.is_some() || (exact.class().0 && indices.len() <= MOST_ROWS)
        };
        if alone(&indices, &exact) {
            return self.parts.push(Part::new(indices, Some(exact)));
        }
        for Part { indices: all, exact: kept, .. } in &mut self.parts {
            let Some(kept) = kept.as_mut().filter(|kept| !alone(all, kept)) else { break };
            if kept.class() == exact.class()
                || either_rank!(&exact.recursion, r => r.size() == 1 && !kept.class().0)
            {
                all.extend(indices);
                kept.misfit = kept.misfit.beside(exact.misfit);
                return match (&mut kept.recursion, exact.recursion) {
                    (Ranked::One(kept), Ranked::One(new)) => kept.append(new),
                    (Ranked::Two(kept), Ranked::Two(new)) => kept.append(new),
                    _ => unreachable!("recursions of one class have one rank"),
                };
            }
        }
        self.parts.insert(0, Part::new(indices, Some(exact)));
    }
}

/// A kernel that may not be valid is tested on up to this many of its coordinates. Vecchia's factors test the rest.
const TESTED: usize = 2000;

fn check_covariance(matrix: &Matrix, indices: &[usize], watch: &Watch) -> Outcome<()> {
    let indices = match matrix.kernel() {
        Some(kernel) if kernel.is_semidefinite()? => return Ok(()),
        Some(_) => &indices[..indices.len().min(TESTED)],
        None => indices,
    };
    let mut block = matrix.block(indices, indices, watch)?;
    (0..indices.len())
        .for_each(|k| block[(k, k)] *= 1.0 + SEMIDEFINITE + matrix.rounding() * indices.len() as f64);
    dense::cholesky(block, watch).map(drop)
}
