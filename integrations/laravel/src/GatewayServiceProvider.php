<?php

declare(strict_types=1);

namespace TcxGateway\Laravel;

use Illuminate\Auth\AuthManager;
use Illuminate\Auth\RequestGuard;
use Illuminate\Container\Container;
use Illuminate\Http\Request;
use Illuminate\Support\ServiceProvider;

final class GatewayServiceProvider extends ServiceProvider
{
    private const CONFIG = __DIR__ . '/../config/tcx-gateway.php';

    public function register(): void
    {
        $this->mergeConfigFrom(self::CONFIG, 'tcx-gateway');
    }

    public function boot(Container $container, Settings $settings, AuthManager $auth): void
    {
        $this->publishes([self::CONFIG => $this->app->configPath() . '/tcx-gateway.php']);

        // Routes go on naming the original's class, even once it is uninstalled.
        foreach ($settings->replacedClasses() as $class) {
            $makeOriginal = static function () use ($container, $class): object {
                return (object) $container->build($class);
            };
            $container->bind($class, static function () use ($settings, $class, $makeOriginal): TcxMiddleware {
                return new TcxMiddleware($settings, class_exists($class) ? $makeOriginal : null);
            });
        }

        $makeGuard = function (Container $app, string $_name, array $entry) use ($auth, $settings): RequestGuard {
            /** @var Request $request */
            $request = $app->make('request');
            $guard = new RequestGuard(new UserResolver($auth, $settings, $entry), $request);
            $app->refresh('request', $guard, 'setRequest');

            return $guard;
        };
        $auth->extend('tcx-gateway', $makeGuard);
    }
}
