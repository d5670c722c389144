//! Each coordinate's law given all the others: the Gibbs kernel, and the densities at the bounds.

use super::proposal::{Cloud, Fitted};
use crate::failure::Outcome;
use crate::numeric::dense;
use crate::numeric::lanes::{flat, flat_mut, Lanes, LANES};
use crate::numeric::random::Random;
use crate::numeric::tails::tails;
use crate::watch::Watch;
use faer::{Mat, MatMut, MatRef};

pub struct Conditionals<'a> {
    fitted: &'a Fitted,
    precision: Mat<f64>,
    diagonal: Vec<f64>,
}

impl<'a> Conditionals<'a> {
    pub fn new(fitted: &'a Fitted, precision: Mat<f64>) -> Self {
        Self { fitted, diagonal: (0..precision.nrows()).map(|k| precision[(k, k)]).collect(), precision }
    }

    /// The precision times each draw, laid out like the draws.
    pub fn pulls(&self, cloud: &Cloud, watch: &Watch) -> Outcome<Vec<Lanes>> {
        let (mut pulls, shape) =
            (vec![Lanes::ZERO; cloud.values.len()], (cloud.blocks * LANES, self.diagonal.len()));
        let draws = MatRef::from_column_major_slice(flat(&cloud.values), shape.0, shape.1);
        let out = MatMut::from_column_major_slice_mut(flat_mut(&mut pulls), shape.0, shape.1);
        dense::add_product(out, 1.0, draws, self.precision.as_ref(), watch)?;
        Ok(pulls)
    }

    /// The conditional mean, and in standard units the bounds and the width.
    #[inline(always)]
    fn law(&self, k: usize, x: Lanes, pull: Lanes) -> (Lanes, [Lanes; 2], f64) {
        let mean = (pull + self.fitted.tilt[k]).fma(-self.diagonal[k].recip(), x);
        let (interval, scale) = (self.fitted.intervals[k].from(self.fitted.mean[k]), self.diagonal[k].sqrt());
        (mean, [(-mean + interval.lower) * scale, (-mean + interval.upper) * scale], interval.width * scale)
    }

    /// The conditional densities at the lower and the upper bound. Their means are the marginal densities.
    #[inline(always)]
    pub fn densities(&self, k: usize, x: Lanes, pull: Lanes) -> [Lanes; 2] {
        let (_, [lower, upper], width) = self.law(k, x, pull);
        let ([lower, upper], scale) = (tails().densities(lower, upper, width), self.diagonal[k].sqrt());
        [lower * scale, upper * scale]
    }

    /// One Gibbs sweep, which leaves the truncated law unchanged.
    #[inline(always)]
    pub fn refresh(&self, cloud: &mut Cloud, random: &mut Random, watch: &Watch) -> Outcome<()> {
        for k in 0..self.diagonal.len() {
            for block in 0..cloud.blocks {
                let (mut even, mut odd) = (Lanes::ZERO, Lanes::ZERO);
                for (j, &value) in self.precision.col_as_slice(k).iter().enumerate() {
                    (even, odd) = (odd, cloud.values[j * cloud.blocks + block].fma(value, even));
                }
                let (mean, [lower, upper], width) = self.law(k, cloud.row(k)[block], even + odd);
                let drawn = tails().draw(lower, upper, width, random.uniforms());
                cloud.values[k * cloud.blocks + block] = drawn.z.fma(self.diagonal[k].sqrt().recip(), mean);
            }
            watch.check()?;
        }
        Ok(())
    }
}
