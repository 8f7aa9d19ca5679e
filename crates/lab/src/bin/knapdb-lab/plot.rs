//! An SVG of each query's time and of the running total, on log axes; or of phases, as bars.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use plotters::coord::Shift;
use plotters::prelude::*;

const PANEL: (u32, u32) = (470, 400);
const LEGEND_WIDTH: u32 = 200;
const LEGEND_LINE: i32 = 19;
const BAR_LINE: i32 = 24;
const TITLE_HEIGHT: u32 = 36;
const FONT: &str = "sans-serif";
/// Each point stands for this many times the queries before it, so a long run stays a small file.
const POINT_GROWTH: f64 = 1.08;
const LEAST_SECONDS: f64 = 1e-8;
/// Okabe and Ito's colours, which stay apart under colour blindness. Later lines are dashed.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 0, 0),
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(230, 159, 0),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
];

type Points = Vec<(f64, f64)>;
type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub(crate) struct Plot {
    path: PathBuf,
    pub(crate) title: String,
    /// A name, the mean times, and the totals.
    lines: Vec<(String, [Points; 2])>,
}

impl Plot {
    /// Checks now that `path` can be written, so that no run is lost. What it holds stays until `save`.
    pub(crate) fn create(path: &Path) -> Result<Self> {
        let is_new = !path.exists();
        File::options()
            .append(true)
            .create(true)
            .open(path)
            .with_context(|| format!("cannot write {path:?}"))?;
        if is_new {
            std::fs::remove_file(path)?;
        }
        Ok(Self { path: path.into(), title: String::new(), lines: Vec::new() })
    }

    pub(crate) fn add(&mut self, name: &str, times: &[f64]) {
        let (mut means, mut totals, mut start, mut total) = (Vec::new(), Vec::new(), 0, 0.0);
        while start < times.len() {
            let end = ((start as f64 * POINT_GROWTH) as usize).clamp(start + 1, times.len());
            let seconds = times[start..end].iter().sum::<f64>().max(LEAST_SECONDS);
            total += seconds;
            means.push((end as f64, seconds / (end - start) as f64));
            totals.push((end as f64, total));
            start = end;
        }
        self.lines.push((name.to_owned(), [means, totals]));
    }

    pub(crate) fn save(self) -> Result<()> {
        let mut svg = String::new();
        let height = PANEL.1.max((self.lines.len() as u32 + 3) * LEGEND_LINE as u32) + TITLE_HEIGHT;
        self.draw(
            &SVGBackend::with_string(&mut svg, (2 * PANEL.0 + LEGEND_WIDTH, height)).into_drawing_area(),
        )?;
        self.write(svg)
    }

    /// Draws a labelled bar for each run, with a part for the seconds of each of `phases`.
    pub(crate) fn save_bars(self, phases: &[&str], bars: &[(String, Vec<f64>)]) -> Result<()> {
        let (mut svg, top, left) = (String::new(), TITLE_HEIGHT as i32 + 2 * LEGEND_LINE, 280);
        {
            let size = (PANEL.0 + left as u32 + 90, (top + bars.len() as i32 * BAR_LINE + 8) as u32);
            let (root, colour) =
                (SVGBackend::with_string(&mut svg, size).into_drawing_area(), |phase: usize| {
                    COLOURS[phase + 1].filled()
                });
            let total = |bar: &(String, Vec<f64>)| bar.1.iter().sum::<f64>();
            let scale = f64::from(PANEL.0) / bars.iter().map(total).fold(LEAST_SECONDS, f64::max);
            self.start(&root)?;
            for ((phase, name), x) in phases.iter().enumerate().zip((left..).step_by(110)) {
                root.draw(&Rectangle::new([(x, top - 30), (x + 14, top - 16)], colour(phase)))?;
                root.draw(&Text::new(*name, (x + 20, top - 29), (FONT, 16)))?;
            }
            for (bar, y) in bars.iter().zip((top..).step_by(BAR_LINE as usize)) {
                let mut x = left;
                for (phase, seconds) in bar.1.iter().enumerate() {
                    root.draw(&Rectangle::new(
                        [(x, y), (x + (seconds * scale) as i32, y + BAR_LINE - 6)],
                        colour(phase),
                    ))?;
                    x += (seconds * scale) as i32;
                }
                root.draw(&Text::new(bar.0.as_str(), (12, y + 3), (FONT, 16)))?;
                root.draw(&Text::new(crate::report::seconds(total(bar)), (x + 6, y + 3), (FONT, 16)))?;
            }
            root.present()?;
        }
        self.write(svg)
    }

    fn write(&self, svg: String) -> Result<()> {
        std::fs::write(&self.path, svg).with_context(|| format!("cannot write {:?}", self.path))
    }

    fn start(&self, root: &Area) -> Result<()> {
        root.fill(&WHITE)?;
        Ok(root.draw(&Text::new(self.title.replace(char::is_control, " "), (12, 10), (FONT, 21)))?)
    }

    fn draw(&self, root: &Area) -> Result<()> {
        self.start(root)?;
        let (panels, legend) = root.margin(TITLE_HEIGHT, 0, 0, 0).split_horizontally(2 * PANEL.0);
        for (panel, area) in panels.split_evenly((1, 2)).iter().enumerate() {
            self.draw_panel(area, panel)?;
        }
        for (line, (name, _)) in self.lines.iter().enumerate() {
            let y = (line as i32 + 2) * LEGEND_LINE;
            draw_line(&legend, line, vec![(0, y), (28, y)])?;
            legend.draw(&Text::new(name.as_str(), (34, y - 6), (FONT, 16)))?;
        }
        Ok(root.present()?)
    }

    fn draw_panel(&self, area: &Area, panel: usize) -> Result<()> {
        let points = || self.lines.iter().flat_map(|line| &line.1[panel]);
        let queries = points().map(|point| point.0).fold(10.0, f64::max);
        let least = points().map(|point| point.1).fold(f64::INFINITY, f64::min).log10().floor();
        let most =
            points().map(|point| point.1).fold(LEAST_SECONDS, f64::max).log10().ceil().max(least + 1.0);
        let mut chart = ChartBuilder::on(area)
            .caption(["Time of a query", "Total time"][panel], (FONT, 18))
            .margin(6)
            .margin_right(28)
            .x_label_area_size(40)
            .y_label_area_size(56)
            .build_cartesian_2d(
                (1.0..queries).log_scale(),
                (10f64.powf(least)..10f64.powf(most)).log_scale(),
            )?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.12))
            .label_style((FONT, 15))
            .x_desc("query")
            .x_label_formatter(&|query| format!("{query:.0}"))
            .y_label_formatter(&|&seconds| crate::report::seconds(seconds * (1.0 + 1e-9)).replace(".00", ""))
            .draw()?;
        let (left, top) = area.get_base_pixel();
        for (line, (_, panels)) in self.lines.iter().enumerate() {
            let pixels = panels[panel].iter().map(|point| chart.backend_coord(point));
            draw_line(area, line, pixels.map(|(x, y)| (x - left, y - top)).collect())?;
        }
        Ok(())
    }
}

fn draw_line(area: &Area, line: usize, pixels: Vec<(i32, i32)>) -> Result<()> {
    let style = COLOURS[line % COLOURS.len()].stroke_width(2);
    match (line / COLOURS.len(), &pixels[..]) {
        (_, &[only]) => area.draw(&Circle::new(only, 3, style.filled()))?,
        (0, _) => area.draw(&PathElement::new(pixels, style))?,
        (round, _) => {
            area.draw(&plotters::element::DashedPathElement::new(pixels, 8 / round as u32 + 1, 3, style))?
        }
    }
    Ok(())
}
