//! One harness for every method: each problem that it offers to solve, against a slow and obvious integral. A new method
//! is tested as soon as it is registered.

use super::{Case, Law, METHODS};
use crate::estimate::{Estimate, Family, Job, Settings, Wanted};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::model::{build, Matrix, Role, Spec};
use crate::numeric::dense;
use crate::numeric::normal::{Truncated, LOG_ROOT_2PI};
use crate::numeric::quadrature::gauss_legendre;
use crate::numeric::random::Random;
use crate::observable::{Factor, Functions, Join, Term};
use crate::plan::Subject;
use crate::watch::Watch;
use faer::Mat;

pub fn kernel<'a>(kind: &'a str, numbers: &[(&'a str, &'a [f64])]) -> Matrix<'a> {
    Matrix::Spec(build(&spec(kind, numbers)).unwrap())
}

fn spec<'a>(kind: &'a str, numbers: &[(&'a str, &'a [f64])]) -> Spec<'a> {
    Spec { kind, numbers: numbers.to_vec(), ..Spec::default() }
}

/// The parameters are the range, the smoothness, the variance and the nugget.
fn matern_spec<'a>(n: &'a [f64], locations: &'a [f64], parameters: &'a [f64; 4]) -> Spec<'a> {
    let named = ["range", "smoothness", "variance", "nugget"].into_iter().zip(parameters.chunks(1));
    spec("kernel", &Vec::from_iter(named.chain([("n", n), ("locations", locations)])))
}

pub fn matern<'a>(n: &'a [f64], locations: &'a [f64], parameters: &'a [f64; 4]) -> Matrix<'a> {
    Matrix::Spec(build(&matern_spec(n, locations, parameters)).unwrap())
}

pub fn dense_copy(matrix: &Matrix) -> Mat<f64> {
    matrix.to_dense(&Watch::default()).unwrap()
}

fn between(random: &mut Random, n: usize, from: f64, to: f64) -> Vec<f64> {
    (0..n).map(|_| from + (to - from) * random.uniform()).collect()
}

pub fn boxes(seed: u64, n: usize) -> Vec<Interval> {
    let random = &mut Random::new(seed, 1);
    let ends = between(random, n, -2.0, 1.0).into_iter().zip(between(random, n, 0.7, 2.0));
    ends.map(|(lower, width)| Interval::new(lower, lower + width)).collect()
}

/// Visits a matrix of order 4 of each kind, in each role.
pub fn small_matrices(seed: u64, mut visit: impl FnMut(&str, &Matrix, Role)) {
    let (random, n) = (&mut Random::new(seed, 0), &[4.0][..]);
    let (sites, diag, off) =
        (between(random, 8, 0.0, 4.0), between(random, 4, 1.0, 2.0), between(random, 3, -0.45, 0.45));
    let (loadings, times) = (between(random, 8, -1.0, 1.0), [0.0, 0.7, 1.1, 2.5]);
    let arma = |ar, ma| spec("arma", &[("n", n), ("ar", ar), ("ma", ma), ("variance", &[0.8])]);
    let (rough, smooth) =
        (matern_spec(n, &times, &[1.5, 0.5, 1.2, 0.2]), matern_spec(n, &times, &[0.8, 1.5, 1.2, 0.2]));
    let one_factor = spec("factor", &[("diag", &diag), ("loadings", &loadings[..4])]);
    let both = |kind, a, b| Spec { kind, terms: vec![a, b], ..Spec::default() };
    let specs = [
        ("diagonal", spec("tridiagonal", &[("n", n), ("diag", &diag), ("off", &[0.0])])),
        ("tridiagonal", spec("tridiagonal", &[("n", n), ("diag", &diag), ("off", &off)])),
        ("exponential", matern_spec(n, &sites[..4], &[0.5, 0.5, 1.2, 0.0])),
        ("with a nugget", rough.clone()),
        ("Matern 3/2", smooth.clone()),
        ("in the plane", matern_spec(n, &sites, &[1.0, 1.1, 1.2, 0.2])),
        ("ARMA(1, 1)", arma(&off[..1], &off[1..2])),
        ("ARMA(2, 2)", arma(&off[..2], &off[1..])),
        ("two factors", spec("factor", &[("diag", &diag), ("loadings", &loadings)])),
        ("a sum of series", both("sum", arma(&off[..1], &off[1..2]), arma(&off[2..], &[]))),
        ("a factor and a series", both("sum", one_factor, rough.clone())),
        ("ARMA(3, 3)", arma(&off, &off)),
        ("Matern 5/2", matern_spec(n, &sites[..4], &[0.5, 2.5, 1.2, 0.3])),
        ("a product", both("product", smooth, rough)),
    ];
    for (kind, spec) in specs {
        let matrix = Matrix::Spec(build(&spec).unwrap());
        [Role::Covariance, Role::Precision].into_iter().for_each(|role| visit(kind, &matrix, role));
    }
}

/// The log likelihood, the means, the variances, and the mean of the product of the first two coordinates' cosines.
pub struct Truth {
    log_probability: f64,
    moments: Vec<[f64; 2]>,
    cosines: f64,
}

/// A tensor Gauss-Legendre rule on the density itself.
pub fn by_quadrature(matrix: &Matrix, role: Role, intervals: &[Interval]) -> Truth {
    const NODES: usize = 20;
    let (watch, n, rule, given) =
        (&Watch::default(), intervals.len(), gauss_legendre(NODES), dense_copy(matrix));
    let factor = dense::cholesky(given.clone(), watch).unwrap();
    let (precision, log_volume) = match role {
        Role::Precision => (given, -dense::log_diagonal(factor.as_ref())),
        Role::Covariance => (
            dense::inverse_from_factor(factor.as_ref(), watch).unwrap(),
            dense::log_diagonal(factor.as_ref()),
        ),
    };
    let (mut total, mut cosines, mut sums, mut x) = (0.0, 0.0, vec![[0.0; 2]; n], vec![0.0; n]);
    for index in 0..NODES.pow(n as u32) {
        let mut weight = 1.0;
        for (k, interval) in intervals.iter().enumerate() {
            let j = index / NODES.pow(k as u32) % NODES;
            x[k] = interval.lower + 0.5 * interval.width * (rule.nodes[j] + 1.0);
            weight *= 0.5 * rule.weights[j] * if interval.is_observed() { 1.0 } else { interval.width };
        }
        weight *=
            (-0.5 * (0..n * n).map(|i| x[i / n] * precision[(i / n, i % n)] * x[i % n]).sum::<f64>()).exp();
        (total, cosines) = (total + weight, cosines + weight * x[0].cos() * x[1].cos());
        sums.iter_mut().zip(&x).for_each(|(sum, x)| *sum = [sum[0] + weight * x, sum[1] + weight * x * x]);
    }
    let moments = sums
        .iter()
        .map(|[first, second]| [first / total, second / total - (first / total).powi(2)])
        .collect();
    Truth {
        log_probability: total.ln() - log_volume - n as f64 * LOG_ROOT_2PI,
        moments,
        cosines: cosines / total,
    }
}

/// A tensor Gauss-Legendre rule over the factors, given which the coordinates are independent.
fn by_factors(diag: &[f64], loadings: &[f64], intervals: &[Interval]) -> Truth {
    let (n, count) = (diag.len(), loadings.len() / diag.len());
    let nodes = [200, 90, 56][count - 1];
    let (rule, mut total, mut sums) = (gauss_legendre(nodes), 0.0, vec![[0.0; 2]; n]);
    for index in 0..nodes.pow(count as u32) {
        let (mut means, mut log_weight) = (vec![0.0; n], 0.0);
        for (axis, column) in loadings.chunks(n).enumerate() {
            let j = index / nodes.pow(axis as u32) % nodes;
            let factor = 7.0 * rule.nodes[j];
            log_weight += (7.0 * rule.weights[j]).ln() - 0.5 * factor * factor - LOG_ROOT_2PI;
            means.iter_mut().zip(column).for_each(|(mean, loading)| *mean += loading * factor);
        }
        let law = |k: usize| intervals[k].from(means[k]).times(diag[k].sqrt().recip()).truncated();
        let laws: Vec<Truncated> = (0..n).map(law).collect();
        let weight = (log_weight + laws.iter().map(Truncated::log_mass).sum::<f64>()).exp();
        total += weight;
        for (k, sum) in sums.iter_mut().enumerate() {
            let mean = means[k] + diag[k].sqrt() * laws[k].mean;
            *sum = [sum[0] + weight * mean, sum[1] + weight * (mean * mean + diag[k] * laws[k].variance)];
        }
    }
    let moments = sums
        .iter()
        .map(|[first, second]| [first / total, second / total - (first / total).powi(2)])
        .collect();
    Truth { log_probability: total.ln(), moments, cosines: f64::NAN }
}

impl Truth {
    /// Each result must lie within `room` times its error.
    pub fn assert_covered(&self, got: &Estimate, room: f64, label: &str) {
        let covers = |value: f64, error: f64, truth: f64| (value - truth).abs() <= room * error + 1e-11;
        assert!(covers(got.log_probability, got.error, self.log_probability), "log P of {label}");
        for (own, [mean, variance]) in got.marginals.iter().zip(&self.moments) {
            assert!(covers(own.mean, own.mean_error, *mean), "a mean of {label}");
            assert!(covers(own.variance, own.variance_error, *variance), "a variance of {label}");
        }
        for term in got.expectations.iter().map(|term| term.at_scale(0.0)) {
            assert!(covers(term.value, term.error, self.cosines), "the expectation of {label}");
        }
        for (column, [mean, variance]) in got.draws.iter().flat_map(Mat::col_iter).zip(&self.moments) {
            let count = column.nrows() as f64;
            assert!(
                (column.sum() / count - mean).abs() <= 4.5 * (variance / count).sqrt(),
                "the draws of {label}"
            );
        }
    }

    /// The truth for the coordinates in this order.
    fn reordered(&self, order: &[usize]) -> Self {
        Self { moments: order.iter().map(|&k| self.moments[k]).collect(), ..*self }
    }
}

struct Cosine;

impl Functions for Cosine {
    fn evaluate(&self, _: usize, points: &[f64]) -> Outcome<Vec<f64>> {
        Ok(points.iter().map(|x| x.cos()).collect())
    }

    fn breaks(&self, _: usize) -> &[f64] {
        &[]
    }

    fn evaluate_whole(&self, _: &[f64]) -> Outcome<Vec<f64>> {
        Err(Failure::Callback)
    }
}

/// Puts each question to each method that offers to answer it. `solved` counts the answers of each.
fn try_every_method(
    label: &str,
    matrix: &Matrix,
    role: Role,
    intervals: &[Interval],
    truth: &Truth,
    solved: &mut [usize],
) {
    let (watch, settings) = (&Watch::default(), Settings { draws: Some(4096), ..Settings::default() });
    let structure = Subject::analyse(matrix, role, &settings, watch).unwrap();
    let [part] = &structure.parts[..] else { panic!("{label} should be one part") };
    let (law, order) = (Law { matrix, role, part, noise: &[] }, &part.indices);
    let (intervals, truth) = (Vec::from_iter(order.iter().map(|&k| intervals[k])), truth.reordered(order));
    let factors = (0..order.len()).filter(|&at| order[at] < 2).map(|at| Factor {
        at,
        function: 0,
        shift: 0.0,
        scale: 1.0,
    });
    let (terms, plain) = ([Term { join: Join::Product, factors: factors.collect() }], Wanted::default());
    let terms = if truth.cosines.is_nan() { &[] } else { &terms[..] };
    let questions = [
        plain,
        Wanted { moments: true, ..plain },
        Wanted { terms, functions: Some(&Cosine), ..plain },
        Wanted { draws: 400, ..plain },
        Wanted { complement: true, ..plain },
    ];
    for (method, solved) in METHODS.iter().zip(solved) {
        // The plan inverts a small precision before it samples.
        for wanted in questions
            .into_iter()
            .filter(|_| role == Role::Covariance || method.family() != Family::MonteCarlo)
        {
            // Draws beyond the faces are meant for a box that is seldom left. These often are, so they need many more.
            let settings = if wanted.complement {
                Settings {
                    draws: None,
                    tol: (method.family() == Family::MonteCarlo).then_some(8e-3),
                    ..settings
                }
            } else {
                settings
            };
            let case = Case {
                law,
                observed: 0,
                bounded: order.len(),
                free: 0,
                is_conditioned: true,
                wanted,
                settings,
            };
            let label = format!("{label}, {role:?}, by the {} path", method.path());
            let got = match method
                .offer(&case)
                .and_then(|_| method.solve(law, &intervals, &Job { wanted, settings, watch }))
            {
                Err(Failure::Unsupported(_)) => continue,
                outcome => outcome.unwrap(),
            };
            let is_exact = method.family() != Family::MonteCarlo;
            if wanted.draws == 0 {
                assert!(got.error < if is_exact { 1e-7 } else { 1e-2 }, "the error of {label}");
            }
            let leaving = Truth {
                log_probability: (-truth.log_probability.exp_m1()).ln(),
                moments: Vec::new(),
                ..truth
            };
            if wanted.complement { &leaving } else { &truth }.assert_covered(
                &got,
                if is_exact { 1.0 } else { 2.0 },
                &label,
            );
            *solved += 1;
        }
    }
}

#[test]
fn every_method_matches_direct_integration_on_all_that_it_accepts() {
    let mut solved = vec![0; METHODS.len()];
    for seed in 0..2 {
        let intervals = boxes(seed, 4);
        small_matrices(seed, |kind, matrix, role| {
            try_every_method(
                kind,
                matrix,
                role,
                &intervals,
                &by_quadrature(matrix, role, &intervals),
                &mut solved,
            );
        });
        let (random, intervals) = (&mut Random::new(seed, 2), boxes(seed, 12));
        for count in 1..=3 {
            let reach = (count as f64).recip();
            let (diag, loadings) =
                (between(random, 12, 0.5, 1.5), between(random, 12 * count, -reach, reach));
            let (matrix, truth) = (
                kernel("factor", &[("diag", &diag), ("loadings", &loadings)]),
                by_factors(&diag, &loadings, &intervals),
            );
            try_every_method(
                &format!("{count} factors"),
                &matrix,
                Role::Covariance,
                &intervals,
                &truth,
                &mut solved,
            );
        }
    }
    METHODS
        .iter()
        .zip(solved)
        .for_each(|(method, solved)| assert!(solved > 0, "nothing tests the {} path", method.path()));
}
