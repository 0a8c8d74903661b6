//! Draws a few series of points as an SVG.

use plotters::prelude::*;

const SIZE: (u32, u32) = (760, 420);
/// Okabe and Ito's palette, whose colours colour-blind readers can tell apart.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];
/// More series than this are drawn but not named.
const NAMED_MAX: usize = 8;

struct Series {
    name: String,
    points: Vec<(f64, f64)>,
    is_line: bool,
}

pub struct Plot {
    title: String,
    axes: [String; 2],
    series: Vec<Series>,
}

impl Plot {
    pub fn new(title: &str, x: &str, y: &str) -> Self {
        Self { title: title.into(), axes: [x.into(), y.into()], series: Vec::new() }
    }

    pub fn line(&mut self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        self.series.push(Series {
            name: name.into(),
            points: points.into_iter().collect(),
            is_line: true,
        });
    }

    pub fn dots(&mut self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        self.series.push(Series {
            name: name.into(),
            points: points.into_iter().collect(),
            is_line: false,
        });
    }

    pub fn svg(&self) -> String {
        let mut svg = String::new();
        self.draw(SVGBackend::with_string(&mut svg, SIZE))
            .expect("drawing into a string cannot fail");
        svg
    }

    fn draw(&self, backend: SVGBackend<'_>) -> Result<(), DrawingAreaErrorKind<std::io::Error>> {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let (left, right) = points().fold((f64::MAX, f64::MIN), |(left, right), point| {
            (left.min(point.0), right.max(point.0))
        });
        let top = points().map(|point| point.1).fold(1e-9, f64::max);
        let area = backend.into_drawing_area();
        area.fill(&WHITE)?;
        let mut builder = ChartBuilder::on(&area);
        builder
            .caption(&self.title, ("sans-serif", 20))
            .margin(12)
            .margin_right(24)
            .x_label_area_size(44)
            .y_label_area_size(60);
        // The room above the data is for the legend.
        let headroom = 1.08 + 0.085 * self.series.len().min(NAMED_MAX) as f64;
        let mut chart = builder
            .build_cartesian_2d(left.min(right)..right.max(left + 1e-9), 0.0..top * headroom)?;
        let plain = |value: &f64| format!("{}", (value * 1e6).round() / 1e6);
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(&self.axes[0])
            .y_desc(&self.axes[1])
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08));
        mesh.x_label_formatter(&plain)
            .y_label_formatter(&plain)
            .label_style(("sans-serif", 15))
            .draw()?;
        for (at, Series { name, points, is_line }) in self.series.iter().enumerate() {
            let (colour, points) = (COLOURS[at % COLOURS.len()], points.iter().copied());
            let drawn = match is_line {
                true => chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?,
                false => {
                    chart.draw_series(points.map(|point| Circle::new(point, 4, colour.filled())))?
                }
            };
            if at < NAMED_MAX {
                drawn.label(name).legend(move |(x, y)| {
                    PathElement::new([(x, y), (x + 18, y)], colour.stroke_width(3))
                });
            }
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperLeft)
            .label_font(("sans-serif", 15))
            .draw()?;
        area.present()
    }
}
