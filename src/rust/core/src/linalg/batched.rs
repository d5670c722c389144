//! Sixteen small Cholesky factorisations at once, each a lower triangle stored by rows.

use crate::model::{Entries, Kernel, Members};
use crate::numeric::lanes::Lanes;
use crate::vectorised;

/// The entries that go to the kernel at once, so that their derivatives stay in cache.
const ENTRIES: usize = 256;

#[inline(always)]
fn start(row: usize) -> usize {
    row * (row + 1) / 2
}

/// Factors in place. Gives the inverses of the diagonal, and the last pivot. An earlier pivot under its floor is rounding,
/// and its row is passed over. The last one is raised to its floor.
#[inline(always)]
pub fn cholesky(triangle: &mut [Lanes], floors: &[Lanes]) -> (Vec<Lanes>, Lanes) {
    let size = floors.len();
    let (mut scales, mut left) = (vec![Lanes::ZERO; size], Lanes::ZERO);
    for first in (0..size).step_by(2) {
        let (done, rest) = triangle.split_at_mut(start(first));
        // Two rows at a time share each earlier row, which comes from a slower cache than they do.
        let shared = if first + 1 < size { first } else { 0 };
        let (one, two) = rest.split_at_mut(first + 1);
        for j in 0..shared {
            let (mut a, mut b) = (one[j], two[j]);
            for ((earlier, x), y) in done[start(j)..][..j].iter().zip(&one[..j]).zip(&two[..j]) {
                (a, b) = ((-*earlier).fma(*x, a), (-*earlier).fma(*y, b));
            }
            (one[j], two[j]) = (a * scales[j], b * scales[j]);
        }
        for i in first..size.min(first + 2) {
            let (done, row) = triangle.split_at_mut(start(i));
            for j in shared..=i {
                let mut sum = row[j];
                for c in 0..j {
                    sum = (-if j < i { done[start(j) + c] } else { row[c] }).fma(row[c], sum);
                }
                (row[j], left) = (sum * scales[j], sum);
            }
            scales[i] = left.max(floors[i]).sqrt().recip();
            if i + 1 < size {
                scales[i] = floors[i].below(left, scales[i], 0.0);
            }
        }
    }
    (scales, left)
}

/// What `cholesky` leaves.
pub struct Factor<'a> {
    pub triangle: &'a [Lanes],
    pub scales: &'a [Lanes],
}

impl Factor<'_> {
    #[inline(always)]
    fn solve(&self, x: &mut [Lanes]) {
        for i in 0..x.len() {
            let mut sum = x[i];
            for (value, entry) in x[..i].iter().zip(&self.triangle[start(i)..]) {
                sum = (-*value).fma(*entry, sum);
            }
            x[i] = sum * self.scales[i];
        }
    }

    #[inline(always)]
    pub fn solve_transposed(&self, x: &mut [Lanes]) {
        for i in (0..x.len()).rev() {
            let own = x[i] * self.scales[i];
            x[i] = own;
            for (value, entry) in x.iter_mut().zip(&self.triangle[start(i)..][..i]) {
                *value = (-own).fma(*entry, *value);
            }
        }
    }

    /// For the signal of the kernel at the `members`: the derivatives of u, the last row of the factor's inverse, in each
    /// shared parameter. With L the factor and D the matrix's derivative, that is `-L'^-1 t`, where t is `L^-1 D u` with
    /// its last entry halved.
    pub fn differentiate(
        &self,
        kernel: &dyn Kernel,
        members: &[Members],
        last_row: &[Lanes],
    ) -> Vec<Vec<Lanes>> {
        let (size, mut all) = (members.len(), Vec::new());
        let pairs = Vec::from_iter((0..size).flat_map(|i| (0..=i).map(move |j| [i, j])));
        vectorised!({
            for pairs in pairs.chunks(ENTRIES) {
                let shared = kernel.differentiate(&Entries { members, pairs, with_noise: false }).shared;
                all.resize_with(shared.len(), || vec![Lanes::ZERO; size]);
                for (product, (_, slopes)) in all.iter_mut().zip(&shared) {
                    for (&[i, j], slope) in pairs.iter().zip(slopes) {
                        product[i] = (-*slope).fma(last_row[j], product[i]);
                        if i != j {
                            product[j] = (-*slope).fma(last_row[i], product[j]);
                        }
                    }
                }
            }
            for product in &mut all {
                self.solve(product);
                product[size - 1] = product[size - 1] * 0.5;
                self.solve_transposed(product);
            }
        });
        all
    }
}
