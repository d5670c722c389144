//! The derivatives of a quadratic form `a' S a` in the parameters of a kernel S, in O(N) where its sites lie on a line.
//!
//! This is a fast multipole method by interpolation (Fong and Darve, J. Comput. Phys. 228, 2009). Seen from farther off
//! than it is wide, a stretch of sites acts as sixteen of them, which share the others' weights by Lagrange's formula.

use super::kernel::{Kernel, Members};
use super::slopes::{Entries, Totals};
use crate::failure::Outcome;
use crate::lanes;
use crate::numeric::lanes::{flat, Lanes, LANES};
use crate::vectorised;
use crate::watch::Watch;
use std::array::from_fn;

/// Stretches whose nearest sites have a smaller correlation are passed over.
const NEGLIGIBLE: f64 = 1e-17;
/// The stretches that meet one other in a call of the kernel.
const PARTNERS: usize = 8;

/// Consecutive sites.
struct Stretch {
    /// The first and the last.
    ends: [usize; 2],
    /// Those that stand for all, and their weights in each of the vectors.
    sites: Members,
    weights: Vec<Lanes>,
}

/// For each of the vectors. Without a `line`, along which the entries are smooth and fall with distance, it takes O(N^2)
/// unless the matrix is tridiagonal.
pub fn differentiate(kernel: &dyn Kernel, vectors: &[Vec<f64>], watch: &Watch) -> Outcome<Totals> {
    if let Some(totals) = kernel.differentiate_form(vectors, watch)? {
        return Ok(totals);
    }
    let (line, mut order) = (kernel.line(), Vec::from_iter(0..kernel.size()));
    line.inspect(|line| order.sort_by(|&i, &j| line[i].total_cmp(&line[j])));
    let mut levels = vec![Vec::from_iter(order.chunks(LANES).map(|sites| Stretch::of(sites, vectors)))];
    let mut totals = Totals::zeros(vectors.len(), kernel.parameters());
    let Some(line) = line else {
        for (number, own) in levels[0].iter().enumerate() {
            let first = if kernel.is_tridiagonal() { number.saturating_sub(1) } else { 0 };
            for partners in Vec::from_iter(&levels[0][first..=number]).chunks(PARTNERS) {
                watch.check()?;
                own.meet(partners, kernel, &mut totals);
            }
        }
        return Ok(totals);
    };
    while let Some(last) = levels.last().filter(|last| last.len() > 1) {
        let joined = last.chunks(2).map(|halves| watch.check().map(|()| Stretch::joined(halves, line)));
        levels.push(joined.collect::<Outcome<_>>()?);
    }
    // For each stretch, the earlier ones and itself that are too near for it to meet at its level.
    let mut near = vec![vec![0]];
    for (level, stretches) in levels.iter().enumerate().rev() {
        let mut left = Vec::with_capacity(stretches.len());
        for (number, own) in stretches.iter().enumerate() {
            watch.check()?;
            let halves = near[number / 2].iter().flat_map(|&above| [2 * above, 2 * above + 1]);
            let counts = |&other: &usize| {
                let (i, j) = (own.ends[0], stretches[other].ends[1]);
                other == number || kernel.signal(i, j).abs() >= NEGLIGIBLE * kernel.signal(i, i)
            };
            let is_met = |&other: &usize| {
                let ([a, b], [c, d]) = (stretches[other].ends.map(|k| line[k]), own.ends.map(|k| line[k]));
                level == 0 || (other < number && c - b >= (b - a).max(d - c))
            };
            let (met, rest): (Vec<usize>, _) =
                halves.filter(|&other| other <= number).filter(counts).partition(is_met);
            for partners in Vec::from_iter(met.iter().map(|&other| &stretches[other])).chunks(PARTNERS) {
                own.meet(partners, kernel, &mut totals);
            }
            left.push(rest);
        }
        near = left;
    }
    Ok(totals)
}

impl Stretch {
    /// Of at most sixteen sites. The last one fills the spare lanes, with no weight.
    fn of(sites: &[usize], vectors: &[Vec<f64>]) -> Self {
        let last = sites.len() - 1;
        Self {
            ends: [sites[0], sites[last]],
            sites: from_fn(|i| sites[i.min(last)] as u32),
            weights: vectors.iter().map(|a| lanes!(i => sites.get(i).map_or(0.0, |&k| a[k]))).collect(),
        }
    }

    /// Keeps Leja's points among the halves' sites: each in turn is the farthest from those before it, by the product of
    /// its distances.
    fn joined(halves: &[Self], line: &[f64]) -> Self {
        let (first, last) = (&halves[0], &halves[halves.len() - 1]);
        let (ends, mut sites) = ([first.ends[0], last.ends[1]], first.sites);
        let [origin, end] = ends.map(|k| line[k]);
        let width = (end - origin).max(f64::MIN_POSITIVE);
        let points = [first, last].map(|half| lanes!(i => (line[half.sites[i] as usize] - origin) / width));
        vectorised!({
            let (mut products, mut kept) = ([Lanes::from(1.0); 2], Vec::with_capacity(LANES));
            while kept.len() < LANES {
                let most = products[0].max(products[1]).largest();
                let Some(best) = flat(&products).iter().position(|&x| x == most && x > 1e-280) else { break };
                sites[kept.len()] = [first, last][best / LANES].sites[best % LANES];
                kept.push(flat(&points)[best]);
                for (product, point) in products.iter_mut().zip(&points) {
                    *product = *product * (*point - flat(&points)[best]).abs();
                }
            }
            let mut weights = vec![Lanes::ZERO; first.weights.len()];
            for (lane, &own) in kept.iter().enumerate() {
                let (mut shares, mut at_own) = ([Lanes::from(1.0); 2], 1.0);
                for &other in kept.iter().filter(|&&other| other != own) {
                    shares = [shares[0] * (points[0] - other), shares[1] * (points[1] - other)];
                    at_own *= own - other;
                }
                for (half, shares) in halves.iter().zip(shares) {
                    for (sum, weights) in weights.iter_mut().zip(&half.weights) {
                        sum[lane] += (shares * *weights).sum() / at_own;
                    }
                }
            }
            Self { ends, sites, weights }
        })
    }

    /// Adds the terms between its sites and those of each partner, which may be itself.
    fn meet(&self, partners: &[&Self], kernel: &dyn Kernel, totals: &mut Totals) {
        let mut members = Vec::from_iter(partners.iter().flat_map(|other| other.sites.map(|k| [k; LANES])));
        let pairs = Vec::from_iter((0..members.len()).map(|row| [row, members.len()]));
        members.push(self.sites);
        let mut weights = Vec::with_capacity(self.weights.len() * pairs.len());
        for (run, own) in self.weights.iter().enumerate() {
            for &other in partners {
                let own = *own * if std::ptr::eq(other, self) { 1.0 } else { 2.0 };
                weights.extend(other.weights[run].0.map(|weight| own * weight));
            }
        }
        totals.add(
            &kernel.differentiate(&Entries { members: &members, pairs: &pairs, with_noise: true }),
            &weights,
        );
    }
}
