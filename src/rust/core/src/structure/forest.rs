//! Forests on the coordinates, and the Markov recursions that they carry.

use super::parents::Parents;
use super::recursion::{Recursion, Step};
use crate::failure::Outcome;
use crate::numeric::pivot::significant;
use crate::numeric::sparse::Sparse;
use crate::watch::Watch;
use faer::{fx128, MatRef};

/// `order` lists the coordinates depth first, and `parents` holds positions in that list.
#[derive(Clone, Debug, Default)]
pub struct Forest {
    pub order: Vec<usize>,
    pub parents: Parents,
}

impl Forest {
    /// A spanning forest of the non-zero entries. Each tree starts at a leaf if there is one, so that a path
    /// becomes a chain.
    pub fn of_pattern(graph: &Sparse) -> Self {
        let n = graph.size();
        let linked =
            |j: usize| graph.column(j).filter(move |&(i, value)| i != j && value != 0.0).map(|(i, _)| i);
        let (mut forest, mut seen, mut stack) = (Self::default(), vec![false; n], Vec::new());
        for root in (0..n).filter(|&j| linked(j).count() <= 1).chain(0..n) {
            stack.push((root, None));
            while let Some((j, parent)) = stack.pop() {
                if !std::mem::replace(&mut seen[j], true) {
                    stack
                        .extend(linked(j).rev().filter(|&i| !seen[i]).map(|i| (i, Some(forest.order.len()))));
                    forest.order.push(j);
                    forest.parents.push(parent);
                }
            }
        }
        forest
    }

    /// The spanning forest of the strongest entries of `matrix`, scaled by `weights`, by Prim's method in
    /// O(N^2). If the matrix or its inverse has a forest for a graph, this is it.
    pub fn strongest(matrix: MatRef<f64>, weights: &[f64], watch: &Watch) -> Outcome<Self> {
        let n = weights.len();
        let mut waiting: Vec<(usize, f64, usize)> = (0..n).map(|i| (i, 0.0, i)).collect();
        let (mut links, mut next) = (vec![Vec::new(); n], 0);
        while !waiting.is_empty() {
            watch.check()?;
            let (j, strength, from) = waiting.remove(next);
            if strength > 0.0 {
                links[j].push((from, 1.0));
                links[from].push((j, 1.0));
            }
            let (column, mut most) = (matrix.col(j), -1.0);
            for (place, (i, strength, from)) in waiting.iter_mut().enumerate() {
                let link = column[*i].abs() * weights[*i] * weights[j];
                if link > *strength {
                    (*strength, *from) = (link, j);
                }
                if *strength > most {
                    (most, next) = (*strength, place);
                }
            }
        }
        Ok(Self::of_pattern(&Sparse::from_columns(links)))
    }

    pub fn trees(&self) -> impl Iterator<Item = Self> + '_ {
        self.parents.trees().map(|(nodes, parents)| Self { order: self.order[nodes].to_vec(), parents })
    }

    /// The Markov law that has these covariances on the forest's nodes and edges.
    pub fn markov_from_covariance(&self, entry: impl Fn(usize, usize) -> f64) -> Option<Recursion<1>> {
        let steps = self.order.iter().enumerate().map(|(k, &i)| {
            let Some(j) = self.parents.of(k).map(|parent| self.order[parent]) else {
                return Step::markov(0.0, entry(i, i));
            };
            // The remainder of the division keeps the variance exact when the correlation is near 1.
            let (cross, above) = (entry(i, j), entry(j, j));
            let slope = cross / above;
            Step::markov(slope, (-slope).mul_add(cross, entry(i, i)) - (-slope).mul_add(above, cross) * slope)
        });
        Recursion::forest(self.parents.clone(), steps.collect())
    }

    /// The law whose precision has these entries on the forest's nodes and edges, and no others.
    pub fn markov_from_precision(&self, entry: impl Fn(usize, usize) -> f64) -> Option<Recursion<1>> {
        let mut pivots: Vec<fx128> = self.order.iter().map(|&i| entry(i, i).into()).collect();
        let mut steps = vec![Step::markov(0.0, 0.0); pivots.len()];
        for (k, &i) in self.order.iter().enumerate().rev() {
            let cross = fx128::from(self.parents.of(k).map_or(0.0, |parent| entry(i, self.order[parent])));
            let slope = -cross / pivots[k];
            steps[k] = Step::markov(slope.0, significant(pivots[k], entry(i, i)).recip());
            if let Some(parent) = self.parents.of(k) {
                pivots[parent] += cross * slope;
            }
        }
        Recursion::forest(self.parents.clone(), steps)
    }
}
