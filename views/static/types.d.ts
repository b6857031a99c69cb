// What page.py and agents/web/present.py send, once unpacked, and what the viewer has chosen.

type Numbers = Float64Array;
type Point = [number, number];
type Layer = "mean" | "std" | "chance";
type Pen = CanvasRenderingContext2D;

/** Evenly spaced centres of cells. */
interface Spacing {
  first: number;
  step: number;
  size: number;
}

interface Places {
  x: Numbers;
  y: Numbers;
  z: Numbers | null;
  level: Numbers | null;
}

interface Sensors extends Places {
  ids: string[];
  /** Each one's gravest state at any time, as a place in `STATES`. */
  worst: Numbers;
  /** 1 for a reference. */
  reference: Numbers;
  count: Numbers;
  /** For each step, a row of sensors. */
  state: Numbers;
  /** The same. NaN where there is none, or where this node cannot know it. */
  reading: Numbers;
  /** The same: what a troubled one should have read. */
  expected: Numbers;
  troubles: Trouble[];
  /** On a node, those that last. */
  events: { rows: number[]; start: number | null }[];
  /** Each one's, on a node. */
  gateways: string[] | null;
}

/** What is known of a sensor beyond its state. */
interface Trouble {
  row: number;
  spans: Point[];
  cause: "wild" | "stuck" | "spike" | null;
  heard: number | null;
}

/** For each of `sensors`, a row of times. */
interface Series {
  times: number[];
  sensors: Numbers;
  reading: Numbers;
  mean: Numbers;
  lower: Numbers;
  upper: Numbers;
  meaning: string;
}

/** Lines, one after the other, with a number for each corner. */
interface Lines {
  x: Numbers;
  y: Numbers;
  line: Numbers;
  /** An area, or the row of a sensor. */
  owner: Numbers;
}

interface Areas {
  names: string[];
  /** A place inside each, and how wide it is. */
  x: Numbers;
  y: Numbers;
  width: Numbers;
  outlines: Lines;
  /** For each step, its row of `values`. */
  row: number[];
  /** The start of each row's period, where rows are not of single steps. */
  periods: number[] | null;
  /** Rows of areas. */
  values: Record<keyof Estimate, Numbers>;
}

interface Tracks {
  lines: Lines;
  /** Of each corner, or -1. */
  step: Numbers;
  /** The rows of the sensors that move. */
  moving: Numbers;
  /** For each step, a row of those. NaN where one has no reading. */
  x: Numbers;
  y: Numbers;
}

/** The rows of placement.csv, whose coordinates go by the names of the axes, and the present variance. */
interface Advice {
  variance: number;
  steps: ({ action: "add" | "remove"; rank: number; sensor: string; gain: number; variance: number } & Record<
    string,
    unknown
  >)[];
}

interface Scene {
  name: string;
  live: boolean;
  /** On a node, the time of an estimate that is not the present one. */
  past: number | null;
  unit: string;
  stdUnit: string;
  /** Where the steps are days or months: the seconds by which their zone is ahead of UTC at the first. */
  midnight: number | null;
  subtitle: string;
  axes: string[];
  scale: { kind: "linear" | "log" | "sqrt" | "angle"; offset: number; low: number | null; high: number | null };
  shading: { low: number; high: number; stdHigh: number; fade: Point | null; ramps: Record<Layer, string[]> };
  threshold: number;
  /** The places are the cells of a grid, by level, row and column, or else dots. */
  grid: { x: Spacing; y: Spacing } | null;
  dots: Places | null;
  levels: string[];
  heights: number[];
  times: number[];
  /** The time from which values are forecasts. */
  ahead: number | null;
  /** For each step, a row of places. With no `level`, the field is normal in its own unit. */
  field: { size: number; mean: Numbers; std: Numbers; level: Numbers | null; levelStd: Numbers | null };
  sensors: Sensors;
  /** The agents' places, and the two ends of each link in turn. */
  links: { x: Numbers; y: Numbers; lost: Numbers; ends: Numbers } | null;
  areas: Areas | null;
  tracks: Tracks | null;
  advice: Advice | null;
  series: Series | null;
  background: { plan: string | null; corners: Point[]; tiles: string | null; credit: string };
  warnings: string[];
  notes: string[];
  facts: [string, string][];
}

interface Gateway {
  id: string;
  state: string;
  well: boolean;
  /** Whether it took part in each recent estimate. */
  history: boolean[];
}

/** In a grower's words, with the cause for the operator. */
interface Alarm {
  text: string;
  cause?: string;
}

interface Status {
  estimate: string | null;
  age: number | null;
  every: number;
  stale: Alarm | null;
  problems: string[];
  /** From the first estimate that the node keeps, if it keeps any, to the present by its clock. */
  kept: Point | null;
  gateways: Gateway[];
}

interface Choice {
  layer: Layer;
  threshold: number;
  step: number;
  level: number;
  sensors: boolean;
  links: boolean;
  areas: boolean;
  /** Whether each area has the colour of its mean. */
  filled: boolean;
  tracks: boolean;
  /** That which is to be shown. */
  advice: Advice | null;
  fade: boolean;
  opacity: number;
  /** The row of the picked sensor, or -1. */
  picked: number;
}

interface Estimate {
  mean: number;
  std: number;
  lower: number;
  upper: number;
  /** The mean and the std on the scale on which the field is normal. */
  level: number;
  levelStd: number;
}

/** The map, or the profile that stands in its place. */
interface Display {
  show(scene: Scene, choice: Choice): void;
  zoom(factor: number): void;
  showAll(): void;
  reveal(sensor: number): void;
}

/** What a canvas does with a mouse, fingers and keys. Positions are in CSS pixels. */
interface Handling {
  point(at: Point | null): void;
  tap(at: Point, byFinger: boolean): void;
  pan(by: Point): void;
  zoom(factor: number, at?: Point): void;
  step(by: Point, large: boolean): void;
  enter(): void;
  showAll(): void;
}

interface Curve {
  /** A curve with another name opens in full. */
  name: string;
  x: ArrayLike<number>;
  mean: ArrayLike<number>;
  band?: [ArrayLike<number>, ArrayLike<number>];
  dots?: { x: ArrayLike<number>; y: ArrayLike<number>; state?: ArrayLike<number> };
  timed: boolean;
  /** Of the upright axis. Default: that of what is in view. */
  range?: Point;
  now?: number;
  ahead?: number | null;
  /** Of the axis, to be marked as troubled. */
  spans?: Point[];
  threshold?: number;
  describe(row: number): string[];
  choose?(row: number): void;
}
