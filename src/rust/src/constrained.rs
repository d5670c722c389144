//! A call with constraints, as a plain call on D X or on (X, D X).

use crate::answer::{Call, Question};
use crate::reply::Reply;
use crate::results;
use tmvn_core::estimate::{Family, Job, Settings, Wanted};
use tmvn_core::failure::{Failure, Outcome};
use tmvn_core::model::Role;
use tmvn_core::observable::Functions;
use tmvn_core::plan::Subject;
use tmvn_core::questions::constraints::{Constraints, Image, Layout, Lift};
use tmvn_core::questions::problem::Problem;
use tmvn_core::questions::student::Student;
use tmvn_core::score::Derivatives;
use tmvn_core::structure::parts::Structure;
use tmvn_core::watch::Watch;

impl Call<'_> {
    /// `structure` is that of X.
    pub fn answer_constrained(
        &self,
        d: &Constraints,
        structure: &Structure,
        functions: Option<&dyn Functions>,
        watch: &Watch,
    ) -> Outcome<Reply> {
        let job = &self.job(functions, watch);
        let free =
            Problem { lower: &[f64::NEG_INFINITY], upper: &[f64::INFINITY], ..self.problem(structure) };
        if self.boxes == 1 && self.student.is_none() && Lift::suits(d, &job.wanted) {
            if let Some(reply) = self.answer_lifted(d, &free, job)? {
                return Ok(reply);
            }
        }
        let layout = match &self.question {
            Question::Gradient => Layout::Dense,
            Question::Expect { terms: [], whole: false, .. } => Layout::Any,
            Question::Expect { .. }
            | Question::Moments { .. }
            | Question::Sample { .. }
            | Question::Excursion { .. } => Layout::Joint,
            Question::Probability
            | Question::Complement
            | Question::Likelihood { .. }
            | Question::Quantile { .. } => Layout::Any,
        };
        let image = Image::new(free.subject, d, layout, watch)?;
        let ([lower, upper, mean], matrix) = (self.vectors, &image.matrix());
        let mean = &d.map_centres(mean, layout)?;
        let ncp = &d.map_centres(self.student.map_or(&[], |student| student.ncp), layout)?;
        let joint = (layout == Layout::Joint)
            .then(|| d.joint_bounds([lower, upper, mean], matrix, watch))
            .transpose()?;
        let [lower, upper] = joint.as_ref().map_or([lower, upper], |own| [&own[0][..], &own[1][..]]);
        let volume = match job.wanted.volume && !self.only_plans {
            true => {
                let job = &Job { wanted: Wanted { volume: true, ..Wanted::default() }, ..*job };
                free.solve(&free.plan(job)?, job).map(|own| Some((own.log_volume, own.volume_error)))?
            }
            false => None,
        };
        let inner = Call {
            matrix,
            role: Role::Covariance,
            vectors: [lower, upper, mean],
            student: self.student.map(|student| Student { ncp, ..student }),
            constraints: None,
            size: d.n,
            volume,
            ..*self
        };
        let structure = &Subject::search(matrix, Role::Covariance, &self.settings, watch)?;
        // (X, D X) is singular, so the sweep applies only after the dense conditioning has removed X. A named sweep
        // never conditions that way, so the automatic plan runs in its place if it would end in the sweep.
        let open = Call { settings: Settings { family: None, ..self.settings }, ..inner };
        let is_swept = layout == Layout::Joint
            && self.settings.family == Some(Family::Sweep)
            && Call { only_plans: true, ..open }.answer(structure, functions, watch)?.family()
                == Some(Family::Sweep);
        let reply = if is_swept { open } else { inner }.answer(structure, functions, watch)?;
        let m = d.count();
        let reply = with_rounding(reply, image.rounding, m).map("gradient_mean", |all| {
            all.chunks(m).flat_map(|own| d.transposed_times(own, |d| d)).collect()
        });
        let (Some(values), Some(errors)) = (reply.get("gradient_matrix"), reply.get("gradient_matrix_error"))
        else {
            return Ok(reply);
        };
        let cross = (self.role == Role::Precision).then(|| image.cross(d, watch)).transpose()?;
        let own = Derivatives { values: values.to_vec(), errors: errors.to_vec() };
        let Derivatives { values, errors } = d.pull_back(&own, self.matrix, cross.as_ref(), watch)?;
        Ok(reply.map("gradient_matrix", |_| values).map("gradient_matrix_error", |_| errors))
    }

    fn answer_lifted(&self, d: &Constraints, free: &Problem, job: &Job) -> Outcome<Option<Reply>> {
        let image = match Image::new(free.subject, d, Layout::Stored, job.watch) {
            Err(Failure::TooLarge { .. }) => return Ok(None),
            image => image?,
        };
        let Some(lift) = Lift::new(d, &image, job)? else { return Ok(None) };
        let ([lower, upper, mean], matrix, role) = (self.vectors, &image.matrix(), Role::Covariance);
        let structure = &Subject::search(matrix, role, &self.settings, job.watch)?;
        let mean = &d.map_centres(mean, Layout::Any)?;
        let held = Problem { subject: Subject { matrix, role, structure, noise: &[] }, lower, upper, mean };
        let plan = held.plan(&lift.job(job))?;
        if self.only_plans {
            return Ok(Some(self.describe(Some(&plan), &held, job)));
        }
        let estimate = lift.solve(free, &held, &plan, job)?;
        let reply = if job.wanted.moments { results::moments(estimate) } else { results::draws(estimate) };
        Ok(Some(with_rounding(reply, image.rounding, d.count())))
    }
}

/// Changing m variances by a share moves log P by about that share of m and of the squared distance to the box.
fn with_rounding(reply: Reply, share: f64, m: usize) -> Reply {
    let Some(logs) = reply.get("log_probability").filter(|_| share > 0.0) else { return reply };
    let more: Vec<f64> = logs
        .iter()
        .map(|log| if log.is_finite() { share * (m as f64 + 2.0 * log.abs()) } else { 0.0 })
        .collect();
    let add = |errors: &[f64]| errors.iter().zip(&more).map(|(error, more)| error + more).collect();
    reply.map("error", add).map("bias", add)
}
