// Whether a failure would reach anyone.
import type { Context } from '../base/context.ts';
import { invalidInput } from '../base/errors.ts';
import { outcomeAlert, testAlert } from '../monitoring/alerts.ts';
import { receiverFor } from '../monitoring/receivers.ts';
import { sendAlert, sendHeartbeat } from '../monitoring/send.ts';
import type { MonitoringSettings } from '../monitoring/settings.ts';
import type { HttpClient } from '../net/http.ts';
import type { Checklist } from './checklist.ts';

export async function checkAlerts(
  { notifyUrl, notifyFormat, heartbeatUrl }: MonitoringSettings,
  http: () => Promise<HttpClient>,
  list: Checklist,
  context: Context,
): Promise<void> {
  if (!notifyUrl && !heartbeatUrl) {
    return list.fail(
      'notify_url',
      invalidInput('it is not set', 'Pick a topic at ntfy.sh, and add "notify_url: https://ntfy.sh/YOUR-TOPIC".'),
    );
  }
  if (notifyUrl) {
    const send = async (): Promise<string> => {
      await sendAlert(testAlert(), notifyUrl, notifyFormat, await http(), context);
      // A monitor would otherwise show a failure until the next run.
      if (receiverFor(notifyUrl, notifyFormat).isMonitor)
        await sendAlert(outcomeAlert([]), notifyUrl, notifyFormat, await http(), context);
      return 'a test alert was accepted; see that it has reached you';
    };
    await list.check('notify_url', send, 'Check the URL. If it is right, name its service in notify_format.');
  }
  if (heartbeatUrl) {
    await list.check('heartbeat_url', async () =>
      sendHeartbeat(heartbeatUrl, await http(), context).then(() => 'a ping was accepted'),
    );
  }
}
