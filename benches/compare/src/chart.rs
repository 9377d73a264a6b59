//! The chart in `docs/performance.md`.

use plotters::prelude::*;
use std::{error::Error, path::Path};

const OURS: RGBColor = RGBColor(37, 99, 235);
const THEIRS: RGBColor = RGBColor(156, 163, 175);

/// One panel for each work, with a bar for each server. The first server is ours.
pub fn draw(
    file: &Path,
    servers: &[String],
    works: &[(&str, Vec<f64>)],
) -> Result<(), Box<dyn Error>> {
    const LABELS: i32 = 205;
    const LONGEST_BAR: f64 = 190.0;
    let page = SVGBackend::new(file, (900, 560)).into_drawing_area();
    page.fill(&WHITE)?;
    let body = page
        .titled("Thousand messages per server CPU second (more is better)", ("sans-serif", 22))?;
    for (panel, (work, speeds)) in body.split_evenly((3, 2)).iter().zip(works) {
        panel.draw(&Text::new(*work, (LABELS, 16), ("sans-serif", 18, FontStyle::Bold)))?;
        let best = speeds.iter().copied().fold(0.0, f64::max);
        for (row, (server, speed)) in (0..).zip(servers.iter().zip(speeds)) {
            let (top, end) = (42 + 24 * row, LABELS + (speed / best * LONGEST_BAR) as i32);
            let colour = if row == 0 { OURS } else { THEIRS };
            panel.draw(&Rectangle::new([(LABELS, top), (end, top + 18)], colour.filled()))?;
            panel.draw(&Text::new(&**server, (10, top + 4), ("sans-serif", 15)))?;
            panel.draw(&Text::new(
                format!("{speed:.0}"),
                (end + 6, top + 4),
                ("sans-serif", 15),
            ))?;
        }
    }
    Ok(page.present()?)
}
