"""Runs attacks on models: it counts queries, enforces the budget and batches across images.

An attack never calls a model. It is a generator for one image that yields requests, and this
package answers them. Read the modules in the order in which a run uses them:

1. `options`, `scenario` and `settings` declare what the user can ask for.
2. `inputs`, `setup` and `job` load the models and images, run the `checks`, and plan an attack.
3. `executor` hands the images to a `scheduler`, in this process or on the Ray workers of `cluster`.
4. `image_run`, `request_handler` and `counted_target` take one image through its attack.
5. `recording`, `output_folder` and `run_record` save the results, so that a run can resume.
"""
