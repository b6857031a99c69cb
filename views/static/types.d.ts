// What content.py and agents/web/present.py send, once unpacked, and what the viewer has chosen.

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
  /** A place in `STATES`. */
  state: Numbers;
  count: Numbers;
  /** For each step, a row of sensors. NaN where there is none, or where this node cannot know it. */
  reading: Numbers;
}

/** For each of `sensors`, a row of times. */
interface Series {
  times: number[];
  sensors: Numbers;
  reading: Numbers;
  mean: Numbers;
  lower: Numbers;
  upper: Numbers;
  key: string;
}

interface Scene {
  name: string;
  unit: string;
  stdUnit: string;
  subtitle: string;
  axes: string[];
  scale: { kind: "linear" | "log" | "sqrt" | "angle"; offset: number; low: number | null; high: number | null };
  shading: { low: number; high: number; stdHigh: number; fade: Point | null; ramps: Record<Layer, string[]> };
  threshold: number;
  /** The places are the cells of a grid, by level, row and column, or else dots. */
  grid: { x: Spacing; y: Spacing } | null;
  dots: Places | null;
  levels: string[];
  times: number[];
  /** The time from which values are forecasts. */
  ahead: number | null;
  /** For each step, a row of places. With no band, it is mean ∓ 1.96 std. */
  field: { size: number; mean: Numbers; std: Numbers; lower: Numbers | null; upper: Numbers | null };
  sensors: Sensors;
  /** The agents' places, and the two ends of each link in turn. */
  links: { x: Numbers; y: Numbers; lost: Numbers; ends: Numbers } | null;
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

interface Status {
  estimate: string | null;
  age: number | null;
  every: number;
  stale: string | null;
  problems: string[];
  gateways: Gateway[];
  history: { times: number[]; mean: number[]; lower: number[]; upper: number[] };
}

interface Choice {
  layer: Layer;
  threshold: number;
  step: number;
  level: number;
  sensors: boolean;
  links: boolean;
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
  tap(at: Point, radius: number): void;
  pan(by: Point): void;
  zoom(factor: number, at?: Point): void;
  step(by: Point, large: boolean): void;
  enter(): void;
  showAll(): void;
}

interface Curve {
  x: ArrayLike<number>;
  mean: ArrayLike<number>;
  band?: [ArrayLike<number>, ArrayLike<number>];
  dots?: { x: ArrayLike<number>; y: ArrayLike<number>; state?: ArrayLike<number> };
  timed: boolean;
  /** Of the upright axis. Default: that of what is in view. */
  range?: Point;
  now?: number;
  ahead?: number | null;
  threshold?: number;
  describe(row: number): string[];
  choose?(row: number): void;
}
