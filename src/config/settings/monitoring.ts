import type { MonitoringSettings } from '../../monitoring/settings.ts';
import { ALERT_FORMATS } from '../../monitoring/settings.ts';
import * as t from '../types.ts';
import type { Rows } from './setting.ts';

export const MONITORING = {
  metricsFile: {
    key: 'metrics_file',
    global: true,
    type: t.path,
    about: 'Write Prometheus metrics here after each run',
  },
  notifyUrl: {
    key: 'notify_url',
    global: true,
    secret: true,
    type: t.alertUrl,
    about: 'Send alerts here: a web hook, or a mail server as smtp:// or smtps://',
  },
  notifyFormat: {
    key: 'notify_format',
    global: true,
    type: t.oneOf(ALERT_FORMATS),
    about: "The alert's shape, where notify_url does not tell",
  },
  heartbeatUrl: {
    key: 'heartbeat_url',
    global: true,
    secret: true,
    type: t.url,
    about: 'Ping this after each run that had no failure',
  },
} as const satisfies Rows<MonitoringSettings>;
