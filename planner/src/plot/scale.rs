//! Maps values to pixels on an axis, and puts ticks at round numbers.

/// The most gaps between ticks, give or take the rounding of the ends.
const MAX_STEPS: f64 = 7.0;

/// The range of one axis. On a logarithmic axis, `first` and `step` are exponents of ten.
pub(super) struct Scale {
    logarithmic: bool,
    first: f64,
    step: f64,
    steps: u32,
    pixels: (f64, f64),
}

impl Scale {
    pub(super) fn new(values: impl Iterator<Item = f64>, logarithmic: bool, pixels: (f64, f64)) -> Self {
        let values = values.map(|value| if logarithmic { value.log10() } else { value });
        let values = values.chain((!logarithmic).then_some(0.0));
        let (least, most) =
            values.map(|value| (value, value)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or_default();
        let rough = if most > least { (most - least) / MAX_STEPS } else { 1.0 };
        let step = if logarithmic { rough.ceil() } else { round_up(rough) };
        let first = (least / step).floor() * step;
        let steps = ((most - first) / step - 1e-9).ceil().max(1.0) as u32;
        Self { logarithmic, first, step, steps, pixels }
    }

    pub(super) fn place(&self, value: f64) -> f64 {
        let value = if self.logarithmic { value.log10() } else { value };
        self.pixels.0 + (self.pixels.1 - self.pixels.0) * (value - self.first) / (self.step * f64::from(self.steps))
    }

    /// The pixel and the label of each tick.
    pub(super) fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let values = (0..=self.steps).map(|index| self.first + self.step * f64::from(index));
        let values = values.map(|value| if self.logarithmic { 10f64.powf(value) } else { value });
        values.map(|value| (self.place(value), label(value)))
    }
}

/// Rounds up to 1, 2 or 5 times a power of ten.
fn round_up(value: f64) -> f64 {
    let power = 10f64.powf(value.log10().floor());
    power * [1.0, 2.0, 5.0].into_iter().find(|factor| factor * power >= value).unwrap_or(10.0)
}

fn label(value: f64) -> String {
    // Six digits hide the error of adding up steps.
    let value: f64 = format!("{value:.5e}").parse().unwrap_or(value);
    if value == 0.0 || (1e-3..1e6).contains(&value.abs()) { value.to_string() } else { format!("{value:e}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_and_cover_the_values() {
        for (values, logarithmic, wanted) in [
            (&[0.12, 0.58][..], false, "0 0.1 0.2 0.3 0.4 0.5 0.6"),
            (&[-3.0, 9.0], false, "-4 -2 0 2 4 6 8 10"),
            (&[0.0], false, "0 1"),
            (&[2e-5, 0.5], true, "1e-5 1e-4 0.001 0.01 0.1 1"),
            (&[], true, "1 10"),
        ] {
            let scale = Scale::new(values.iter().copied(), logarithmic, (0.0, 1.0));
            assert_eq!(scale.ticks().map(|(_, label)| label).collect::<Vec<_>>().join(" "), wanted);
        }
    }
}
