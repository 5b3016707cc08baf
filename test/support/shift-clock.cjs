// A preload that moves this process's idea of the time by CLOCK_SHIFT milliseconds. Timers are unaffected.
const shift = Number(process.env.CLOCK_SHIFT);
const { now } = Date;

Date.now = () => now() + shift;
globalThis.Date = new Proxy(Date, {
  construct: (target, args, newTarget) => Reflect.construct(target, args.length > 0 ? args : [Date.now()], newTarget),
});
