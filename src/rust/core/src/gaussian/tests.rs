//! Every back end against the dense algebra of the stand-ins as noisy data.

use super::dense::Dense;
use super::diagonal::Diagonal;
use super::map::Map;
use super::precision::Precision;
use super::series::StateSpace;
use super::{Data, Direction, Prior, Score, StandIns};
use crate::estimate::{Job, Settings, Wanted};
use crate::interval::Interval;
use crate::model::{build, Matrix, Role, Spec};
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::numeric::random::Random;
use crate::numeric::sparse::Sparse;
use crate::watch::Watch;
use faer::linalg::solvers::DenseSolveCore;
use faer::{Mat, Side};

const N: usize = 50;
const STEP: f64 = 1e-6;

/// A matrix as a function of a parameter, at three of its values.
struct Case<'a> {
    matrix: Matrix<'a>,
    role: Role,
    directions: [Direction<'a>; 1],
    indices: Vec<usize>,
}

impl<'a> Case<'a> {
    fn new(role: Role, indices: Vec<usize>, at: impl Fn(usize) -> Matrix<'a>) -> Self {
        let directions = [Direction { sides: [at(1), at(2)], distances: [STEP; 2] }];
        Self { matrix: at(0), role, directions, indices }
    }

    fn covariance(&self, matrix: &Matrix) -> Mat<f64> {
        let block = matrix.block(&self.indices, &self.indices, &Watch::default()).unwrap();
        match self.role {
            Role::Covariance => block,
            Role::Precision => block.partial_piv_lu().inverse(),
        }
    }

    /// `cavities` is the relative error allowed in those. The information `is_average`, or else that of the innovations.
    fn check(&self, prior: &dyn Prior, cavities: f64, is_average: bool) {
        let (intervals, stand_ins) = &data();
        let kept = Vec::from_iter((0..N).filter(|&k| !intervals[k].is_free()));
        let noise = |k: usize| if intervals[k].is_observed() { 0.0 } else { stand_ins.precisions[k].recip() };
        let block = |all: &Mat<f64>| Mat::from_fn(kept.len(), kept.len(), |i, j| all[(kept[i], kept[j])]);
        let column = |of: &dyn Fn(usize) -> f64| Mat::from_fn(kept.len(), 1, |i, _| of(kept[i]));
        let [k, ahead, behind] = [&self.matrix, &self.directions[0].sides[0], &self.directions[0].sides[1]]
            .map(|matrix| block(&self.covariance(matrix)));
        let noises = Mat::from_fn(kept.len(), kept.len(), |i, j| f64::from(i == j) * noise(kept[i]));
        let noisy = &k + &noises;
        let (w, slope) = (noisy.partial_piv_lu().inverse(), (&ahead - &behind) / (2.0 * STEP));
        let y =
            column(&|k| if noise(k) == 0.0 { intervals[k].lower } else { stand_ins.shifts[k] * noise(k) });
        let a = &w * &y;
        let (means, moved, shift) = (&k * &a, &slope * &a, column(&|k| (k as f64).cos()));
        let form = |x: &Mat<f64>, y: &Mat<f64>| (x.transpose() * y)[(0, 0)];
        let constants =
            kept.iter().map(|&k| if noise(k) == 0.0 { -LOG_ROOT_2PI } else { 0.5 * noise(k).ln() });

        let mut gaussian = prior.given(intervals).unwrap();
        let mut fit = gaussian.approximate(stand_ins).unwrap();
        let pulls = &gaussian.settle(stand_ins, &mut fit).unwrap();
        let mut score = Score { gradient: vec![0.0], information: Mat::zeros(2, 2) };
        let shifts = Mat::from_fn(N, 1, |k, _| (k as f64).cos());
        gaussian.add_score(Data { stand_ins, fit: &fit, pulls }, Some(shifts.as_ref()), &mut score).unwrap();

        let close = |name: &str, got: f64, want: f64, share: f64| {
            assert!((got - want).abs() <= share * want.abs().max(1.0), "{name}: {got} against {want}");
        };
        for (i, &k) in kept.iter().enumerate() {
            close("mean", fit.mean[k], means[(i, 0)], 1e-7);
            close("pull", pulls[k], a[(i, 0)], 1e-6);
            if noise(k) > 0.0 {
                close("cavity", fit.cavities[k] / (w[(i, i)].recip() - noise(k)), 1.0, cavities);
            }
        }
        let log_ratio = constants.sum::<f64>() - 0.5 * (form(&means, &a) + noisy.determinant().ln());
        close("log ratio", fit.log_ratio, log_ratio, 1e-9);
        let trace = (&w * &slope).diagonal().column_vector().sum();
        close("gradient", score.gradient[0], 0.5 * (form(&a, &moved) - trace), 1e-4);
        close("information in the shift", score.information[(0, 0)], form(&shift, &(&w * &shift)), 1e-7);
        let information = if is_average {
            0.5 * form(&moved, &(&w * &moved))
        } else {
            innovations_information([&ahead + &noises, &behind + &noises], &y)
        };
        close("information", score.information[(1, 1)] / information, 1.0, 1e-4);
    }
}

/// The sum of (de / s)^2 + 2 (ds / s)^2 over the innovations e of `y`, of sd s, from the covariances at both `sides`.
fn innovations_information(sides: [Mat<f64>; 2], y: &Mat<f64>) -> f64 {
    let [ahead, behind] = sides.map(|covariance| {
        let root = covariance.llt(Side::Lower).unwrap().L().to_owned();
        let white = root.partial_piv_lu().inverse() * y;
        Vec::from_iter((0..y.nrows()).map(|k| (white[(k, 0)] * root[(k, k)], root[(k, k)])))
    });
    let term = |(ahead, behind): (&(f64, f64), &(f64, f64))| {
        let scale = STEP * (ahead.1 + behind.1);
        ((ahead.0 - behind.0) / scale).powi(2) + 2.0 * ((ahead.1 - behind.1) / scale).powi(2)
    };
    ahead.iter().zip(&behind).map(term).sum()
}

/// Observed, bounded and free coordinates, with a stand-in for each that is bounded.
fn data() -> (Vec<Interval>, StandIns) {
    let (mut random, mut stand_ins) = (Random::new(3, 0), StandIns::none(N));
    let intervals = (0..N).map(|k| match (random.uniform(), 3.0 * random.uniform() - 1.5) {
        (kind, value) if kind < 0.4 => Interval::new(value, value),
        (kind, _) if kind < 0.5 => Interval::FREE,
        (kind, value) => {
            (stand_ins.precisions[k], stand_ins.shifts[k]) = (4.0 * kind - 1.9, value);
            Interval::new(value, f64::INFINITY)
        }
    });
    (intervals.collect(), stand_ins)
}

fn around(value: f64) -> [[f64; 1]; 3] {
    [[value], [value + STEP], [value - STEP]]
}

fn kernel<'a>(kind: &'a str, numbers: &[(&'a str, &'a [f64])]) -> Matrix<'a> {
    Matrix::Spec(build(&Spec { kind, numbers: numbers.to_vec(), ..Spec::default() }).unwrap())
}

fn all() -> Vec<usize> {
    (0..N).collect()
}

#[test]
fn maps_and_dense_matrices_match_dense_algebra() {
    let (watch, mut random) = (&Watch::default(), Random::new(1, 0));
    let sites = &Vec::from_iter((0..2 * N).map(|_| random.uniform()));
    let (ranges, powers, variances, nuggets) = (around(0.3), around(1.3), around(1.4), around(0.2));
    for (varied, is_noisy) in [(0, true), (1, true), (2, true), (3, true), (0, false)] {
        let case = Case::new(Role::Covariance, all(), |side| {
            let at = |own: usize| if own == varied { side } else { 0 };
            let nugget = if is_noisy { &nuggets[at(3)] } else { &[0.0] };
            let shape =
                [("range", &ranges[at(0)][..]), ("power", &powers[at(1)]), ("variance", &variances[at(2)])];
            let rest = [("nugget", &nugget[..]), ("locations", sites), ("n", &[N as f64])];
            kernel("powered_exponential", &[shape, rest].concat())
        });
        let Case { matrix, indices, directions, .. } = &case;
        case.check(&Dense::new((matrix, case.role), indices, directions, watch).unwrap(), 1e-9, true);
        let job = &Job {
            wanted: Wanted::default(),
            settings: Settings { neighbours: Some(N), ..Settings::default() },
            watch,
        };
        let map =
            Map::new((matrix.kernel().unwrap(), indices), &data().0, directions, (1e-6, &mut None), job);
        // A map's variances come from a few draws.
        case.check(&map.unwrap(), 0.35, true);
    }
}

#[test]
fn series_with_and_without_gaps_match_dense_algebra() {
    let watch = &Watch::default();
    let coefficients = around(0.6).map(|[first]| [first, 0.5, -0.12]);
    for gaps in [[1, 1, 1, 1], [1, 2, 37, 1000]] {
        let steps =
            Vec::from_iter((0..N).scan(0, |step, k| Some(*step + gaps[k % 4]).inspect(|&next| *step = next)));
        let case = Case::new(Role::Covariance, steps, |side| {
            kernel(
                "arma",
                &[("n", &[20_000.0]), ("ar", &coefficients[side]), ("ma", &[0.4]), ("variance", &[0.7])],
            )
        });
        case.check(
            &StateSpace::new(&case.matrix, &case.indices, &case.directions, watch).unwrap(),
            1e-8,
            false,
        );
    }
    let loadings = around(0.8).map(|[loading]| [loading; 2 * N]);
    let case = Case::new(Role::Covariance, all(), |side| {
        kernel("factor", &[("diag", &[0.5; 2 * N]), ("loadings", &loadings[side])])
    });
    let series = StateSpace::new(&case.matrix, &case.indices, &case.directions, watch).unwrap();
    case.check(&series, 1e-8, false);
}

#[test]
fn precisions_and_independent_coordinates_match_dense_algebra() {
    let (watch, values) = (&Watch::default(), around(0.0));
    // The parameter joins coordinates that the matrix itself does not.
    let case = Case::new(Role::Precision, all(), |side| {
        let entry = |i: usize, j: usize| match i.abs_diff(j) {
            0 => 3.0,
            1 | 7 => -0.7,
            3 => values[side][0],
            _ => 0.0,
        };
        Matrix::Sparse(Sparse::from_columns(
            (0..N).map(|j| (0..N).map(move |i| (i, entry(i, j))).filter(|own| own.1 != 0.0)),
        ))
    });
    case.check(&Precision::new(&case.matrix, &case.directions, watch).unwrap(), 1e-9, true);
    case.check(
        &Dense::new((&case.matrix, case.role), &case.indices, &case.directions, watch).unwrap(),
        1e-9,
        true,
    );

    let variances = around(1.7);
    let case = Case::new(Role::Covariance, all(), |side| {
        kernel("tridiagonal", &[("n", &[N as f64]), ("diag", &variances[side]), ("off", &[0.0])])
    });
    case.check(&Diagonal::new(&case.matrix, &case.indices, &case.directions, watch).unwrap(), 1e-9, true);
}
