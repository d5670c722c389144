//! Finds the structure of a matrix of any form.

use super::common::common_factors;
use super::detect::detect;
use super::filter::{banded, filtered};
use super::forest::Forest;
use super::latent::{self, Latent};
use super::parts::{Alias, Exact, Part, Structure};
use super::recursion::{Ranked, Recursion, Step};
use crate::failure::{Failure, Outcome};
use crate::model::{Kernel, Matrix, Role};
use crate::numeric::sparse::Sparse;
use crate::plackett;
use crate::tolerance::Tolerance;
use crate::watch::Watch;
use faer::MatRef;

/// A sparse block or a spec up to this size is also searched as a dense matrix.
const SEARCHED_AS_DENSE: usize = 64;

struct Search<'a> {
    matrix: &'a Matrix<'a>,
    role: Role,
    tolerance: Tolerance,
    watch: &'a Watch,
    found: Structure,
}

impl Structure {
    /// A misfit within `tolerance` is allowed.
    pub fn of(matrix: &Matrix, role: Role, tolerance: Tolerance, watch: &Watch) -> Outcome<Self> {
        let mut search = Search { matrix, role, tolerance, watch, found: Self::default() };
        let n = matrix.size();
        match matrix {
            Matrix::Dense(dense) => {
                let all: Vec<usize> = (0..n).collect();
                let symmetric = (0..n)
                    .take_while(|_| watch.check().is_ok())
                    .all(|j| (j..n).all(|i| dense[(i, j)] == dense[(j, i)]));
                let mean = (!symmetric).then(|| matrix.to_dense(watch)).transpose()?;
                search.dense(mean.as_ref().map_or(*dense, |mean| mean.as_ref()), &all)?;
            }
            Matrix::Sparse(sparse) => search.sparse(sparse)?,
            Matrix::Spec(kernel) => search.kernel(kernel.as_ref())?,
        }
        watch.check()?;
        for part in search.found.parts.iter_mut().filter(|part| {
            role == Role::Covariance && part.exact.is_none() && part.indices.len() > latent::FEW
        }) {
            part.factors = common_factors(matrix, &part.indices, tolerance, watch)?;
        }
        Ok(search.found)
    }
}

impl Search<'_> {
    /// `recursion` has the matrix on `order` for its covariance.
    fn spec(&mut self, order: Vec<usize>, recursion: Option<Ranked>) -> Outcome<()> {
        self.watch.check()?;
        match recursion.map(Exact::new) {
            Some(exact) => {
                let (order, exact) =
                    if self.role == Role::Precision { exact.inverse(order) } else { (order, exact) };
                self.found.add(order, Some(exact));
            }
            None if order.len() <= SEARCHED_AS_DENSE => {
                self.dense(self.matrix.block(&order, &order, self.watch)?.as_ref(), &order)?;
            }
            None => self.found.add(order, None),
        }
        Ok(())
    }

    fn kernel(&mut self, kernel: &dyn Kernel) -> Outcome<()> {
        let n = kernel.size();
        if kernel.is_tridiagonal() {
            let recursion = banded(n, |i, j| kernel.entry(i, j), self.watch).map(Ranked::One);
            if recursion.is_none() {
                kernel.is_semidefinite()?;
            }
            return self.spec((0..n).collect(), recursion);
        }
        let mut orders = kernel.orders();
        let is_alias = self.set_aside_repeats(kernel, orders.first())?;
        orders.iter_mut().for_each(|order| order.retain(|&k| !is_alias[k]));
        let recursion = |order: &[usize]| filtered(&kernel.state_space(order)?, order.len(), self.watch);
        let found = orders.into_iter().find_map(|order| Some((recursion(&order)?, order)));
        let Some((recursion, order)) = found else {
            return self.spec((0..n).filter(|&k| !is_alias[k]).collect(), None);
        };
        // A spec's factors cost nothing to find, and give its gradient sooner than any method but a direct formula.
        let as_given = self.role == Role::Covariance && n > plackett::MOST && order.iter().copied().eq(0..n);
        self.spec(order, Some(recursion))?;
        if let (true, [Part { exact: Some(exact), .. }]) = (as_given, &mut self.found.parts[..]) {
            let diag = || (0..n).map(|k| kernel.noise(k)).collect();
            exact.latent = kernel.loadings().map(|loadings| Latent { diag: diag(), loadings });
        }
        Ok(())
    }

    /// Records the repeated sites that have no noise, and marks them. `order` has repeats side by side, if given.
    fn set_aside_repeats(&mut self, kernel: &dyn Kernel, order: Option<&Vec<usize>>) -> Outcome<Vec<bool>> {
        let mut bare = order.cloned().unwrap_or_else(|| (0..kernel.size()).collect());
        bare.retain(|&k| kernel.noise(k) == 0.0);
        if let Some(sites) = (order.is_none() && !bare.is_empty()).then(|| kernel.sites()).flatten() {
            sites.sort(&mut bare);
        }
        let mut is_alias = vec![false; kernel.size()];
        bare.dedup_by(|&mut at, &mut of| {
            is_alias[at] = kernel.repeats(at, of) && kernel.signal(of, of) > 0.0;
            self.found.aliases.extend(is_alias[at].then_some(Alias { at, of: Some(of), scale: 1.0 }));
            is_alias[at]
        });
        match (self.found.aliases.first(), self.role) {
            (Some(alias), Role::Precision) => Err(Failure::NotPositive { at: alias.at }),
            _ => Ok(is_alias),
        }
    }

    fn sparse(&mut self, sparse: &Sparse) -> Outcome<()> {
        for tree in Forest::of_pattern(sparse).trees() {
            self.watch.check()?;
            let entry = |i: usize, j: usize| self.matrix.entry(i, j);
            let n = tree.order.len();
            let filled = |j: usize| sparse.column(j).filter(|entry| entry.1 != 0.0).map(|entry| entry.0);
            let is_tree = tree.order.iter().map(|&j| filled(j).count()).sum::<usize>() == 3 * n - 2;
            if is_tree && self.role == Role::Precision {
                let recursion = tree.markov_from_precision(entry).map(Ranked::One);
                self.found.add(tree.order, recursion.map(Exact::new));
                continue;
            }
            let (is_path, mut order) = (is_tree && tree.parents.is_chain(), tree.order);
            if !is_path {
                order.sort_unstable();
            }
            let along = |i: usize, j: usize| entry(order[i], order[j]);
            let in_band = |k: usize| filled(order[k]).all(|i| i <= order[(k + 2).min(n - 1)]);
            let recursion = match () {
                _ if is_path => banded(n, along, self.watch).map(Ranked::One),
                _ if n > SEARCHED_AS_DENSE && (0..n).all(in_band) => {
                    banded(n, along, self.watch).map(Ranked::Two)
                }
                _ => None,
            };
            self.spec(order, recursion)?;
        }
        Ok(())
    }

    /// The rows of `dense` are the coordinates `names`.
    fn dense(&mut self, dense: MatRef<f64>, names: &[usize]) -> Outcome<()> {
        let weight = |k: usize| if dense[(k, k)] > 0.0 { dense[(k, k)].sqrt().recip() } else { 0.0 };
        let weights: Vec<f64> = (0..names.len()).map(weight).collect();
        let forest = Forest::strongest(dense, &weights, self.watch)?;
        let kept = self.set_aside_aliases(dense, names, &forest, &weights)?;
        if kept.len() < names.len() {
            let names: Vec<usize> = kept.iter().map(|&k| names[k]).collect();
            return self.dense(self.matrix.block(&names, &names, self.watch)?.as_ref(), &names);
        }
        for tree in forest.trees() {
            let (order, exact) = match tree.order[..] {
                [only] => (tree.order, single(dense[(only, only)], self.role)),
                _ => match detect(
                    dense,
                    &tree,
                    (self.role, self.matrix.rounding()),
                    self.tolerance,
                    self.watch,
                )? {
                    Some((order, exact)) => (order, Some(exact)),
                    None => (tree.order, None),
                },
            };
            self.found.add(order.into_iter().map(|k| names[k]).collect(), exact);
        }
        Ok(())
    }

    /// Records the constants and the perfect correlations, and returns the other rows.
    fn set_aside_aliases(
        &mut self,
        dense: MatRef<f64>,
        names: &[usize],
        forest: &Forest,
        weights: &[f64],
    ) -> Outcome<Vec<usize>> {
        let mut sources = forest.order.clone();
        let mut kept = Vec::new();
        for (k, &i) in forest.order.iter().enumerate() {
            let perfect = |j: usize| {
                dense[(i, j)] / dense[(j, j)] * dense[(i, j)] >= dense[(i, i)] * (1.0 - 2.0 * f64::EPSILON)
            };
            let of = forest
                .parents
                .of(k)
                .filter(|&parent| perfect(forest.order[parent]))
                .map(|parent| sources[parent]);
            if of.is_none() && weights[i] > 0.0 {
                kept.push(i);
                continue;
            }
            let scale = of.map_or(0.0, |j| dense[(i, j)] / dense[(j, j)]);
            let copies = |row: usize| {
                let gap = dense[(row, i)] - of.map_or(0.0, |j| scale * dense[(row, j)]);
                gap.abs() <= 1e-7 * dense[(i, i)].sqrt() * dense[(row, row)].sqrt()
            };
            if self.role == Role::Precision || !(0..names.len()).all(copies) {
                return Err(Failure::NotPositive { at: names[i] });
            }
            sources[k] = of.unwrap_or(i);
            // What was an alias of this row becomes an alias of its source.
            let (at, of) = (names[i], of.map(|j| names[j]));
            for alias in self.found.aliases.iter_mut().filter(|alias| alias.of == Some(at)) {
                (alias.of, alias.scale) = (of, alias.scale * scale);
            }
            self.found.aliases.push(Alias { at, of, scale });
        }
        kept.sort_unstable();
        Ok(kept)
    }
}

fn single(entry: f64, role: Role) -> Option<Exact> {
    // The root comes first, since the inverse of a tiny precision overflows.
    let sd = if role == Role::Covariance { entry.sqrt() } else { entry.sqrt().recip() };
    Recursion::chain(vec![Step { sd, ..Step::markov(0.0, 1.0) }]).map(Ranked::One).map(Exact::new)
}
